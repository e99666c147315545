// Starts the runtime, and learns of each module before any of its code runs, by the dynamic
// loader's audit interface.
#include <fcntl.h>
#include <link.h>

#include "base/only_filter.h"
#include "intercept/alloc_events.h"
#include "intercept/allocator.h"
#include "intercept/gs_base.h"
#include "intercept/guard.h"
#include "intercept/intercept.h"
#include "intercept/mte.h"
#include "intercept/signals.h"
#include "journal/journal.h"
#include "loader/load.h"
#include "loader/rtld_audit.h"
#include "loader/sanitizers.h"
#include "loader/static_tls.h"
#include "marks/byte_marks.h"
#include "modules/patches.h"
#include "report/verdict.h"
#include "syscalls/buffers.h"
#include "syscalls/exec.h"
#include "syscalls/rlimits.h"
#include "threads/thread_records.h"

extern const Elf64_Ehdr __ehdr_start;

bool started;
struct process process;
static bool sanitized, program_opened;

static void read_auxiliary_vector(char **environment)
{
    while (*environment)
        environment++;
    for (const Elf64_auxv_t *entry = (const void *)(environment + 1); entry->a_type != AT_NULL;
         entry++) {
        if (entry->a_type == AT_PHDR)
            process.segments = (const void *)entry->a_un.a_val;
        if (entry->a_type == AT_PHNUM)
            process.segment_count = entry->a_un.a_val;
        if (entry->a_type == AT_EXECFN)
            process.executed = (const char *)entry->a_un.a_val;
        if (entry->a_type == AT_PAGESZ)
            page_shift = log2_up(entry->a_un.a_val);
        if (entry->a_type == AT_HWCAP || entry->a_type == AT_HWCAP2)
            capabilities[entry->a_type == AT_HWCAP2] = entry->a_un.a_val;
        if (entry->a_type == AT_BASE)
            process.loader = entry->a_un.a_val;
        if (entry->a_type == AT_SYSINFO_EHDR)
            process.vdso = entry->a_un.a_val;
    }
    first_stack_top = (u64)process.executed; // the first thing that the kernel puts there
}

// The runtime as LD_AUDIT names it.
static const char *own_path(char **environment)
{
    static char path[PATH_SIZE];
    for (; *environment; environment++) {
        const char *list = after_prefix(*environment, "LD_AUDIT=");
        while (list && *list) {
            u64 length = 0, name = 0;
            for (; list[length] && list[length] != ':' && length < sizeof path - 1; length++)
                name = (path[length] = list[length]) == '/' ? length + 1 : name;
            path[length] = '\0';
            if (after_prefix(path + name, "libadidbg"))
                return path;
            list += length + (list[length] == ':');
        }
    }
    return "";
}

static long use_top_byte(void)
{
    long failure = HAS_MTE_ENGINE && settings.options & OPTION_MTE ? start_tagging() : 0;
    return failure ?: set_tag_control(true);
}

__attribute__((constructor)) void start_runtime(int argc, char **argv, char **environment)
{
    read_auxiliary_vector(environment);
    expect_first_libraries(argv, environment);
    if (!read_settings(environment) || (settings.only_pid && settings.only_pid != sys(getpid)))
        return;
    if (!is_chosen(process.executed))
        return;
    // Whoever executed it has recorded that, and the report says that it ran unchecked.
    if ((sanitized = has_sanitizer(process.segments, process.segment_count, environment))) {
        if (settings.options & OPTION_UNATTENDED)
            print_error("this program is built with a sanitizer, so it is not checked");
        return;
    }
    if (HAS_GS && gs_is_forbidden()) {
        report_failure_to_start(NOTICE_GS_FORBIDDEN, 0,
                                "cannot set gs, so this program is not checked; give --no-gs");
        return;
    }

    long failure = reserve_state();
    if (HAS_MARKS && !failure && settings.options & OPTION_UNINIT && !(failure = reserve_marks()))
        unusual_from = 0;
    if (failure) {
        if (failure != -EALREADY) // when adidbg runs under adidbg, the runtime is named twice
            report_failure_to_start(
                NOTICE_NO_ADDRESS_SPACE, -failure,
                "cannot reserve address space, so this program is not checked; raise `ulimit -v`");
        return;
    }
    install_interceptors();
    if (!HAS_VIEWS && (failure = use_top_byte())) {
        report_failure_to_start(NOTICE_TAGS_REFUSED, -failure,
                                "the kernel refuses tags, so this program is not checked");
        return;
    }
    process.first_argument = argc ? argv[0] : "";
    journal_start(argc, argv);
    note_program_name();

    struct loaded_file self = file_in_memory(own_path(environment), &__ehdr_start);
    const struct module *module = add_module(&self, true);
    header->runtime_base = module->start;
    header->runtime_end = module->end;
    if (HAS_GS)
        claim_gs();
    if (HAS_GUARD_ENGINE && settings.options & OPTION_GUARD)
        start_guarding();
    if (settings.malloc_fill || settings.free_fill)
        unusual_from = 0;
    index_buffers();
    offer_services();
    catch_fatal_signals();
    read_memory_limits();
    remember_environment(environment, self.path);
    started = true;
}

// Even in a program that it does not check, the runtime stays to make room for thread-local
// storage.
EXPORTED unsigned la_version(unsigned version)
{
    if (sanitized)
        start_again_without_runtime();
    return min(version, LAV_CURRENT);
}

static bool find_segments(struct loaded_file *file)
{
    static Elf64_Phdr segments[128];
    Elf64_Ehdr head;
    if (sys(pread64, file->descriptor, &head, sizeof head, 0) == sizeof head &&
        head.e_phnum <= COUNT_OF(segments)) {
        file->segments = segments;
        file->segment_count = head.e_phnum;
        long size = head.e_phnum * sizeof *segments;
        return sys(pread64, file->descriptor, segments, size, head.e_phoff) == size;
    }
    if (!readable(file->bias, sizeof head) ||
        !same_bytes((const void *)file->bias, ELFMAG, SELFMAG))
        return false;
    *file = file_in_memory(file->path, (const void *)file->bias);
    return true;
}

EXPORTED unsigned la_objopen(struct link_map *map, Lmid_t namespace, uintptr_t *cookie)
{
    bool is_program = !*map->l_name && namespace == LM_ID_BASE;
    bool is_vdso = !is_program && map->l_addr == process.vdso;
    const char *name = map->l_name;
    if (is_program) // without a loader's address, the loader is what was run
        name = process.loader ? "/proc/self/exe" : process.first_argument;

    *cookie = 0;
    program_opened |= is_program;
    const struct module *known = started ? module_at((u64)map->l_ld) : NULL;
    if (known && known->status == MODULE_STATUS_EXEMPT)
        return 0; // the loader again, in a new namespace
    struct loaded_file file = {name, map->l_addr, process.segments, process.segment_count, -EBADF};
    long descriptor = file.descriptor =
        is_vdso ? -EBADF : sys(openat, AT_FDCWD, name, O_RDONLY | O_CLOEXEC);
    file.path =
        failed(descriptor) && is_program ? process.first_argument : absolute_path(descriptor, name);
    bool has_segments = is_program || find_segments(&file);
    if (has_segments && started)
        *cookie = (uintptr_t)add_module(
            &file, is_vdso || (!is_program && map->l_addr == _r_debug.r_ldbase));
    if (!failed(descriptor))
        sys(close, descriptor);
    if (has_segments && !is_program && process.loader)
        make_room_for_tls(&file);
    return 0;
}

static bool closing;

EXPORTED unsigned la_objclose(uintptr_t *cookie)
{
    closing |= *cookie != 0;
    return 0;
}

// Modules are closed at exit too, while other threads still run in them. Only one whose memory
// has gone loses its stubs.
EXPORTED void la_activity(uintptr_t *cookie, unsigned activity)
{
    (void)cookie;
    if (activity == LA_ACT_CONSISTENT)
        first_libraries_loaded();
    // Other audit libraries are loaded before the program is.
    if (activity == LA_ACT_CONSISTENT && started && program_opened && !state_has(STATE_HEAP_HOOKED))
        before_leaving(ENDING_UNCHECKED);
    if (activity != LA_ACT_CONSISTENT || !closing)
        return;
    closing = false;
    forget_unmapped_modules();
}
