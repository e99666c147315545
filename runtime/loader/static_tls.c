// Makes room for static thread-local storage by executing the program again.
//
// With an audit library, the loader fixes the size of static thread-local storage before it has
// seen the program's libraries, and then refuses to start a program whose libraries need much. So
// when they do, the process starts afresh with a tunable that makes room. No code of the program
// has run by then.
#include <fcntl.h>
#include <sys/stat.h>

#include "journal/journal.h"
#include "loader/dynamic.h"
#include "loader/rtld_audit.h"
#include "loader/static_tls.h"
#include "syscalls/exec.h"

#define TUNABLES "GLIBC_TUNABLES="
#define SPARE_TLS "glibc.rtld.optional_static_tls="
#define DEFAULT_SPARE 512

static char **arguments, **environment; // NULL once the program's libraries are all loaded

void expect_first_libraries(char **argv, char **envp)
{
    arguments = argv;
    environment = envp;
}

void first_libraries_loaded(void) { arguments = NULL; }

static const char *tunables(void)
{
    for (char **variable = environment; *variable; variable++)
        if (after_prefix(*variable, TUNABLES))
            return *variable;
    return NULL;
}

static u64 spare_bytes(void)
{
    u64 spare = DEFAULT_SPARE;
    for (const char *at = tunables(); at && *at; at++)
        if (after_prefix(at, SPARE_TLS))
            spare = parse_decimal(after_prefix(at, SPARE_TLS));
    return spare;
}

// The call that started this process. For a script, the kernel has put the interpreter in front.
static struct call original_exec(void)
{
    const char *executed = process.executed;
    struct stat named, running;
    if (!sys(newfstatat, AT_FDCWD, executed, &named) &&
        !sys(newfstatat, AT_FDCWD, "/proc/self/exe", &running)) {
        if (named.st_dev == running.st_dev && named.st_ino == running.st_ino)
            return (struct call){SYS_execve, {(u64)executed, (u64)arguments}};
        for (char **argument = arguments + 1; *argument; argument++)
            if (same_text(*argument, executed))
                return (struct call){SYS_execve, {(u64)executed, (u64)argument}};
    }
    return (struct call){SYS_execve, {(u64) "/proc/self/exe", (u64)arguments}};
}

static void start_again(u64 spare)
{
    const char *old = tunables();
    u64 count = 0, kept = 1;
    while (environment[count])
        count++;
    u64 list_size = (count + 2) * sizeof *environment;
    char **changed = (char **)map_memory(0, list_size + (old ? text_length(old) : 0) + 2 * LINE,
                                         READ_WRITE, PRIVATE_MEMORY);
    if (failed((long)changed))
        return;
    char *setting = (char *)changed + list_size;
    char *end = old ? append_text(append_text(setting, old), ":") : append_text(setting, TUNABLES);
    append_number(append_text(end, SPARE_TLS), spare, 10);
    changed[0] = setting;
    for (u64 i = 0; i < count; i++)
        if (!after_prefix(environment[i], TUNABLES))
            changed[kept++] = environment[i];
    struct call call = original_exec();
    call.argument[2] = (u64)changed;
    if (started)
        on_exec(NULL, &call);
    else
        perform(&call);
}

// For a program that is not checked: being named in LD_AUDIT is enough to shrink its storage. The
// runtime comes first in that list.
void start_again_without_runtime(void)
{
    char **kept = environment;
    for (char **variable = environment; *variable; variable++) {
        char *list = (char *)after_prefix(*variable, "LD_AUDIT="), *others = list;
        while (others && *others && *others++ != ':')
            continue;
        if (list)
            append_text(list, others);
        if (!after_prefix(*variable, SETTINGS_VARIABLE "=") && (!list || *list))
            *kept++ = *variable;
    }
    *kept = NULL;
    struct call call = original_exec();
    sys(execve, call.argument[0], call.argument[1], environment);
}

static bool needs_static_tls(const struct loaded_file *library)
{
    EACH_SEGMENT (segment, library) {
        if (segment->p_type != PT_DYNAMIC)
            continue;
        const Elf64_Dyn *entries = (const void *)(library->bias + segment->p_vaddr);
        const Elf64_Rela *relocations = dynamic_table(entries, DT_RELA, library->bias);
        const Elf64_Sym *symbols = dynamic_table(entries, DT_SYMTAB, library->bias);
        for (u64 i = 0; i < dynamic_value(entries, DT_RELASZ) / sizeof *relocations; i++) {
            u64 symbol = ELF64_R_SYM(relocations[i].r_info);
            if (ELF64_R_TYPE(relocations[i].r_info) == STATIC_TLS_RELOCATION &&
                (!symbol || symbols[symbol].st_shndx != SHN_UNDEF))
                return true;
        }
    }
    return false;
}

extern void _dl_get_tls_static_info(size_t *size, size_t *alignment) EXPORTED __attribute__((weak));

// The alignment is fixed as early as the size, and no tunable raises it.
static void give_way_to_alignment(const struct loaded_file *library, u64 wanted)
{
    size_t size, alignment = wanted;
    if (_dl_get_tls_static_info)
        _dl_get_tls_static_info(&size, &alignment);
    if (wanted <= alignment || !needs_static_tls(library))
        return;
    if (started)
        report_failure_to_start(NOTICE_TLS_ALIGNMENT, wanted,
                                "a library's thread-local storage is too strictly aligned, so this"
                                " program is not checked");
    start_again_without_runtime();
}

void make_room_for_tls(const struct loaded_file *library)
{
    static u64 needed;
    EACH_SEGMENT (segment, library) {
        if (segment->p_type != PT_TLS)
            continue;
        needed += segment->p_memsz + segment->p_align;
        if (arguments)
            give_way_to_alignment(library, segment->p_align);
    }
    if (arguments && needed > spare_bytes())
        start_again(needed + 2 * DEFAULT_SPARE);
}
