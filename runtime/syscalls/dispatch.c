// The slow path's entry, and the choice of what to do before each of the program's system calls.
#include "edits/first_call.h"
#include "intercept/adi_api.h"
#include "intercept/gs_base.h"
#include "intercept/guard.h"
#include "intercept/mte.h"
#include "intercept/shadow_stack.h"
#include "intercept/signals.h"
#include "intercept/slow_path.h"
#include "journal/debugger.h"
#include "journal/journal.h"
#include "marks/byte_marks.h"
#include "report/report.h"
#include "report/verdict.h"
#include "syscalls/buffers.h"
#include "syscalls/call_marks.h"
#include "syscalls/client_requests.h"
#include "syscalls/exec.h"
#include "syscalls/exit.h"
#include "syscalls/fork.h"
#include "syscalls/hot_patch.h"
#include "syscalls/memory_locks.h"
#include "syscalls/mmap.h"
#include "syscalls/pool_mappings.h"
#include "syscalls/rlimits.h"
#include "syscalls/seccomp.h"
#include "threads/restart_sleep.h"
#include "threads/thread_records.h"
#include "threads/transfers.h"
#include "uninit/loads.h"
#include "unwind/site.h"

static NOINLINE void before_system_call(struct saved_registers *regs)
{
    struct call call = call_at_site(regs);
    u64 resume = regs->resume;
    enforce_strict_mode(&call);
    if (HAS_SHADOW_STACK)
        refuse_active_shadow_stack();
    if (unlikely(state_has(STATE_GUARD)))
        on_guarded_call(regs, &call);
    if (unlikely(state_has(FAULTING_ENGINES)))
        keep_faults_unblocked(regs, &call);
    // The call goes ahead as it would have. A new thread would inherit the lack of checks.
    bool overrides_tags = !check_buffers(regs, &call) && state_has(STATE_MTE) &&
                          call.number != SYS_clone && call.number != SYS_clone3;
    if (overrides_tags)
        set_tag_control(false);
    if (HAS_LAZY_PATCHES)
        before_code_write(&call);
    if (unlikely(header->noaccess))
        unmark_changed_memory(&call);
    watch_for_names(&call);
    if (forget_unmapped_pages(&call))
        await_old_walks();
    if (state_has(STATE_THREADED))
        note_sleep(&call, link_time_pc(regs) + SYSCALL_LENGTH);

    switch (call.number) {
    case SYS_rt_sigaction:
        skip_system_call(regs, on_sigaction(call.argument[0], call.argument[1], call.argument[2],
                                            call.argument[3]));
        break;
    case SYS_sigaltstack:
        note_signal_stack(call.argument[0]);
        break;
    case SYS_vfork:
        before_sharing_memory(true);
        adi_fork_hook();
        break;
    case SYS_fork:
    case SYS_clone:
    case SYS_clone3:
        on_clone(regs, &call);
        break;
    case SYS_execve:
    case SYS_execveat:
        adi_exec_hook();
        skip_system_call(regs, on_exec(regs, &call));
        break;
    case SYS_exit:
        if ((!state_has(STATE_THREADED) || launched_ends_with_thread()) && owns_state()) {
            if (state_has(STATE_MTE))
                check_all_padding_at_site(regs);
            report_ending();
            exit_with_verdict(call.argument[0]);
        }
        thread_ending();
        break;
    case SYS_exit_group:
        if (owns_state()) {
            if (state_has(STATE_MTE))
                check_all_padding_at_site(regs);
            report_ending();
            await_leak_search(regs);
            if (has_unrecorded_errors() && !(call.argument[0] & 0xff))
                regs->registers[FIRST_ARGUMENT] = call.argument[0] = STATUS_FAILED;
            adi_exit_hook(call.argument[0] & 0xff);
            exit_with_verdict(call.argument[0]);
        }
        break;
    case SYS_mmap:
    case SYS_munmap:
    case SYS_mremap:
    case SYS_mprotect:
    case SYS_madvise:
    case SYS_mlock:
    case SYS_mlock2:
    case SYS_pkey_mprotect:
    case SYS_shmat:
        on_mapping_call(regs, &call);
        break;
    case SYS_mlockall:
    case SYS_munlockall:
        skip_system_call(regs, on_mlockall(&call));
        break;
    case SYS_prctl:
    case SYS_seccomp:
        on_seccomp_call(regs, &call);
        if (!HAS_VIEWS && call.number == SYS_prctl && (int)call.argument[0] == SET_TAG_CONTROL) {
            skip_system_call(regs, perform(&call));
            set_tag_control(true);
        }
        break;
    case SYS_brk:
    case SYS_shmdt:
        if (header->pool_region_count && on_pool_mapping(regs, &call))
            break;
        if (call.number == SYS_shmdt)
            on_shmdt(regs, &call);
        break;
    case SYS_ioctl:
        if (!HAS_VIEWS)
            note_userfault_range(&call);
        break;
    case SYS_setsockopt:
        note_socket_option(&call);
        break;

    case SYS_getpid:
        answer_probe(regs, &call);
        break;
    case SYS_getrlimit:
    case SYS_setrlimit:
    case SYS_prlimit64:
        on_limit_call(regs, &call);
        break;
#if HAS_GS
    default:
        if (sets_gs_base(&call))
            on_gs_change(call.argument[1]);
        if (enables_shadow_stack(&call))
            on_shadow_stack_request(regs, &call);
#endif
    }
    if (overrides_tags) {
        if (regs->resume == resume)
            skip_system_call(regs, perform(&call));
        set_tag_control(true);
    }
    if (unlikely(marks))
        on_call_with_marks(regs, &call, regs->resume != resume);
}

#ifdef __aarch64__
static void answer_client(void *regs, const u8 *vectors, u64 length)
{
    (void)vectors, (void)length;
    on_client_request(regs);
}

CALLED_FROM_ASSEMBLY bool slow_path(struct saved_registers *regs)
{
    u32 kind = site_kind(regs);
    u64 tag_checks = state_has(STATE_MTE) ? suspend_tag_checks() : 0;
    if (kind == SITE_KIND_SYSCALL)
        before_system_call(regs);
    else if (unlikely(kind == SITE_KIND_CLIENT_REQUEST))
        keeping_vectors(regs, answer_client);
    else
        check_site(regs);
    if (state_has(STATE_MTE))
        restore_tag_checks(tag_checks);
    return false;
}
#else
// Handlers with large frames are kept out of line, since a first call may have little stack.
CALLED_FROM_ASSEMBLY bool slow_path(struct saved_registers *regs)
{
    const struct site *site = site_of(regs);
    if (unlikely(is_first_call(regs)))
        on_first_call(regs);
    else if (site->kind == SITE_KIND_SYSCALL)
        before_system_call(regs);
    else if (unlikely(site->kind == SITE_KIND_SET_GS))
        on_gs_instruction(regs, site);
    else if (unlikely(site->kind == SITE_KIND_CLIENT_REQUEST))
        on_client_request(regs);
    else if (site->kind == SITE_KIND_LOAD)
        on_marked_load(regs, site);
    else if (site->kind == SITE_KIND_STORED)
        on_watched_store(regs, site);
    else
        check_site(regs);
    return settings.options & OPTION_DEBUGGER;
}
#endif
