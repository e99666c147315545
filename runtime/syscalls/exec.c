// Ensures that a program executed from here is checked too, whatever environment it is given.
// This may run in the child of a vfork, which must leave the parent's memory as it is, and may
// have a very small stack.
#include <elf.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/only_filter.h"
#include "heap/thread_cache.h"
#include "intercept/mte.h"
#include "journal/client.h"
#include "journal/journal.h"
#include "report/report.h"
#include "report/verdict.h"
#include "syscalls/exec.h"

#define AUDIT_PREFIX "LD_AUDIT="
#define SETTINGS_PREFIX SETTINGS_VARIABLE "="

static char audit_variable[sizeof AUDIT_PREFIX + PATH_SIZE];
static char hidden_settings[sizeof SETTINGS_PREFIX + 2 * (sizeof settings + 4 * PATH_SIZE)];

static char *append_hex(char *end, const void *bytes, u64 size)
{
    for (const u8 *byte = bytes; size--; byte++)
        end = append_number(append_number(end, *byte >> 4, 16), *byte & 15, 16);
    return end;
}

void remember_environment(char **environment, const char *runtime_path)
{
    struct settings hidden = settings;
    hidden.options |= OPTION_HIDDEN;
    append_text(append_text(audit_variable, AUDIT_PREFIX), runtime_path);
    char *end = append_hex(append_text(hidden_settings, SETTINGS_PREFIX), &hidden, sizeof hidden);
    append_hex(end, run_directory,
               skipped_programs + text_length(skipped_programs) + 1 - run_directory);

    u64 count = 0;
    while (environment[count])
        count++;
    if (settings.options & OPTION_HIDDEN && count >= 2 &&
        same_text(environment[count - 2], audit_variable)) {
        // Code that looks for the auxiliary vector behind the environment meets an entry to ignore.
        environment[count - 2] = NULL;
        environment[count - 1] = (char *)AT_IGNORE;
    }
}

static bool names_runtime(const char *variable)
{
    const char *runtime = audit_variable + sizeof AUDIT_PREFIX - 1;
    for (const char *list = after_prefix(variable, AUDIT_PREFIX); list && *list; list++)
        if (after_prefix(list, runtime))
            return true;
    return false;
}

// A 32-bit loader would complain about the runtime on the program's stderr, and a static program
// has no loader to bring the runtime in.
enum program_kind { ORDINARY, THIRTY_TWO_BIT, STATIC };

static enum program_kind kind_of_file(long file)
{
    Elf64_Ehdr head;
    if (sys(pread64, file, &head, sizeof head, 0) != sizeof head ||
        !same_bytes(&head, ELFMAG, SELFMAG))
        return ORDINARY;
    if (head.e_ident[EI_CLASS] == ELFCLASS32)
        return THIRTY_TWO_BIT;
    for (u64 i = 0; i < head.e_phnum; i++) {
        Elf64_Word type;
        if (sys(pread64, file, &type, sizeof type, head.e_phoff + i * sizeof(Elf64_Phdr)) <= 0 ||
            type == PT_INTERP)
            return ORDINARY;
    }
    // Tracing would take away what a set-id program gains.
    struct stat status;
    return sys(fstat, file, &status) || status.st_mode & (S_ISUID | S_ISGID) ? ORDINARY : STATIC;
}

static enum program_kind kind_of(long directory, const char *path)
{
    long file = sys(openat, directory, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (failed(file))
        return ORDINARY;
    enum program_kind kind = kind_of_file(file);
    sys(close, file);
    return kind;
}

static void announce(long directory, const char *path)
{
    long length = -ENOENT, resolved = map_memory(0, PAGE, READ_WRITE, PRIVATE_MEMORY);
    long file = sys(openat, directory, path, O_PATH | O_CLOEXEC);

    if (*path != '/' && !failed(resolved))
        length = read_descriptor_path(*path ? file : directory, (char *)resolved, PAGE);
    if (!failed(file))
        sys(close, file);
    journal_send(RECORD_TYPE_EXEC, failed(length) ? path : (const char *)resolved,
                 failed(length) ? text_length(path) : (u64)length);
    if (!failed(resolved))
        sys(munmap, resolved, PAGE);
}

// `known` is a page that has been found readable.
static bool is_readable_byte(const void *place, u64 *known)
{
    u64 page = (u64)place & -PAGE;
    if (!page || (page != *known && !readable(page, 1)))
        return false;
    *known = page;
    return true;
}

static bool is_readable_text(const char *text, u64 *known)
{
    while (is_readable_byte(text, known))
        if (!*text++)
            return true;
    return false;
}

static bool is_readable_list(char *const *list)
{
    for (u64 list_page = 0, text_page = 0; list; list++) {
        if (!is_readable_byte(list, &list_page) ||
            !is_readable_byte((const char *)(list + 1) - 1, &list_page))
            return false;
        if (!*list)
            break;
        if (!is_readable_text(*list, &text_page))
            return false;
    }
    return true;
}

// A child that shares its parent's memory cannot unmap a changed environment once its exec has
// worked. The parent's thread does that before its next vfork, when the child is known to be gone.
static bool children_run_alongside;

void before_sharing_memory(bool parent_waits)
{
    struct thread *thread = this_thread();
    children_run_alongside |= !parent_waits;
    if (thread && thread->child_environment && !children_run_alongside)
        sys(munmap, exchange(&thread->child_environment, 0), thread->child_environment_size);
}

static long execute_with(struct call *call, u64 *environment_argument, bool checked)
{
    char *const *given = (char **)*environment_argument;
    u64 count = 0;
    bool has_runtime = false, has_settings = false;
    for (; given && given[count]; count++) {
        has_runtime |= names_runtime(given[count]);
        has_settings |= after_prefix(given[count], SETTINGS_PREFIX) != NULL;
    }
    if (has_runtime == checked && has_settings == checked)
        return perform(call);

    u64 size = (count + 3) * sizeof *given, kept = 0;
    char **changed = (char **)map_memory(0, size, READ_WRITE, PRIVATE_MEMORY);
    if (failed((long)changed))
        return perform(call);
    for (u64 i = 0; i < count; i++)
        if (!same_text(given[i], audit_variable) && !after_prefix(given[i], SETTINGS_PREFIX))
            changed[kept++] = given[i];
    if (checked) {
        changed[kept++] = audit_variable;
        changed[kept++] = hidden_settings;
    }
    *environment_argument = (u64)changed;
    struct thread *thread = owns_state() ? NULL : known_thread();
    if (thread) {
        thread->child_environment = (u64)changed;
        thread->child_environment_size = size;
    }
    long failure = perform(call);
    if (thread)
        thread->child_environment = 0;
    sys(munmap, changed, size);
    return failure;
}

// Only absence is sure: access decides permission by the real user, and exec by the effective one.
static bool is_absent(long directory, const char *path)
{
    long failure = *path ? sys(faccessat, directory, path, F_OK) : 0;
    return failure == -ENOENT || failure == -ENOTDIR;
}

static bool is_to_be_skipped(const char *path, char *const *arguments)
{
    if (!*skipped_programs || !is_readable_list(arguments))
        return false;
    bool skipped = is_skipped(SKIP_BY_PATH, path);
    for (u64 i = 1; arguments && arguments[0] && arguments[i]; i++)
        skipped |= is_skipped(SKIP_BY_ARGUMENT, arguments[i]);
    return skipped;
}

long on_exec(const struct saved_registers *regs, struct call *call)
{
    bool relative = call->number == SYS_execveat;
    long directory = relative ? (int)call->argument[0] : AT_FDCWD, pid = sys(getpid);
    const char *path = (const char *)call->argument[relative];
    u64 *environment = &call->argument[2 + relative], path_page = 0;
    // The kernel will refuse these, and a search of PATH fails many times over.
    if (!is_readable_text(path, &path_page) || is_absent(directory, path) ||
        !is_readable_list((char **)*environment)) {
        return perform(call);
    }

    bool wanted = (!settings.only_pid || settings.only_pid == pid) &&
                  !(settings.options & OPTION_ATTACHED) &&
                  !is_to_be_skipped(path, (char **)call->argument[1 + relative]);
    if (regs && pid == header->pid && state_has(STATE_MTE))
        check_all_padding_at_site(regs);
    if (pid == header->pid)
        report_ending();
    if (wanted)
        announce(directory, path);
    before_leaving(wanted ? ENDING_EXEC : ENDING_UNCHECKED);
    enum program_kind kind = wanted ? kind_of(directory, path) : ORDINARY;
    if (kind == STATIC && !(settings.options & OPTION_DEBUGGER))
        ask_to_follow();
    long failure = execute_with(call, environment, wanted && kind != THIRTY_TWO_BIT);
    if (wanted)
        journal_send(RECORD_TYPE_EXEC_FAILED, NULL, 0);
    return failure;
}
