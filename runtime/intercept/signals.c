// Wraps the program's signal handlers, and reports the signals that would kill it.
#include "intercept/signals.h"
#include "base/sigmask.h"
#include "heap/memory_tags.h"
#include "heap/thread_cache.h"
#include "intercept/guard_faults.h"
#include "intercept/mte.h"
#include "intercept/out_of_line.h"
#include "intercept/shadow_stack.h"
#include "intercept/timers.h"
#include "marks/byte_marks.h"
#include "report/report.h"
#include "report/verdict.h"
#include "threads/stop_world.h"
#include "unwind/site.h"
#include "unwind/stub_context.h"

#define EXPOSE_TAG_BITS 0x800 // SA_EXPOSE_TAGBITS
#define CANCEL_SIGNAL 32      // glibc's SIGCANCEL
#define ADDED_FLAGS (SA_RESTORER | (HAS_VIEWS ? 0 : EXPOSE_TAG_BITS))

// The guard and MTE engines must see these first, whatever the program does with them.
static bool is_engines(u64 number)
{
    return number == SIGSEGV ? state_has(FAULTING_ENGINES)
                             : number == SIGTRAP && state_has(STATE_GUARD) &&
                                   !(settings.options & OPTION_DEBUGGER);
}

static bool engine_took(int number, const siginfo_t *info, ucontext_t *context)
{
    if (state_has(STATE_MTE))
        return number == SIGSEGV && on_tag_fault(info, context);
    return state_has(STATE_GUARD) && is_engines(number) &&
           (number == SIGSEGV ? on_guard_fault : on_guard_step)(info, context);
}

// Kernels before 5.11 leave the top byte out of a fault's address.
static void restore_fault_version(int number, siginfo_t *info)
{
    u64 start, address = (u64)info->si_addr;
    if (!HAS_VIEWS && (number == SIGSEGV || number == SIGBUS) && info->si_code > 0 &&
        in_views(address) && !version_of(address)) {
        struct slot block = malloc_block_at(offset_of(address), &start);
        info->si_addr = (void *)tagged(offset_of(address), SLOT_VERSION(block));
    }
}

// Says whether the runtime's own code has raised the signal, and the thread can simply go on.
static bool settle_own_fault(int number, const siginfo_t *info, ucontext_t *context)
{
    return (state_has(STATE_MTE) && leave_step(number, context_registers(context))) ||
           resume_after_stack_read(number, info, context);
}

static bool is_crash(u64 number)
{
    return number == SIGSEGV || number == SIGBUS || number == SIGFPE || number == SIGILL ||
           number == SIGABRT;
}

// Whoever waits for the launched process expects its report to be whole once it has ended.
static bool needs_verdict(u64 number)
{
    return settings.launched_pid == header->pid &&
           (number == SIGHUP || number == SIGINT || number == SIGQUIT || number == SIGTRAP ||
            number == SIGUSR1 || number == SIGUSR2 || number == SIGPIPE || number == SIGALRM ||
            number == SIGTERM);
}

static bool is_caught_when_fatal(u64 number)
{
    if (is_engines(number))
        return true;
    return !(settings.options & OPTION_DEBUGGER) && (is_crash(number) || needs_verdict(number));
}

// Reports where the program died, then lets it die at that very place, so that a core shows it.
static void on_fatal_signal(int number, siginfo_t *info, ucontext_t *context)
{
    if (state_has(STATE_MTE))
        begin_handling(context);
    bool is_settled = settle_own_fault(number, info, context);
    if (HAS_SHADOW_STACK)
        refuse_active_shadow_stack();
    leave_stub(context);
    if (is_settled || engine_took(number, info, context) ||
        (program_actions[number].as_default.handler == (u64)SIG_IGN && info->si_code <= 0))
        return;
    restore_fault_version(number, info);
    long pid = sys(getpid), tid = sys(gettid);
    if (pid == header->pid) {
        u64 address =
            info->si_code > 0 && (number == SIGSEGV || number == SIGBUS) ? (u64)info->si_addr : 0;
        struct access access = {
            .address = address, .bad = address, .operation = OPERATION_CRASH, .detail = number};
        if (state_has(STATE_MTE))
            check_all_padding(here());
        if (is_crash(number) || is_engines(number))
            report_error(&access, here());
        report_ending();
        before_dying(number);
    }
    sys(rt_sigaction, number, &(struct kernel_action){0}, NULL, sizeof(u64));
    if (settings.options & OPTION_EMULATED) // qemu would take a queued fault for one of its own
        sys(tgkill, pid, tid, number);
    else
        sys(rt_tgsigqueueinfo, pid, tid, number, info);
    *(u64 *)&context->uc_sigmask = ~(1UL << (number - 1));
    return_from_signal(context); // an ordinary return would go back into the stub
}

static struct kernel_action fatal_action(void)
{
    return (struct kernel_action){(u64)on_fatal_signal, SA_SIGINFO | SA_ONSTACK | ADDED_FLAGS,
                                  (u64)__restore_rt, -1UL};
}

static void unblock_faults(void)
{
    sys(rt_sigprocmask, SIG_UNBLOCK, &(u64){1UL << (SIGSEGV - 1)}, NULL, sizeof(u64));
}

void catch_fatal_signals(void)
{
    if (state_has(FAULTING_ENGINES))
        unblock_faults();
    for (u64 number = 1; number < 32; number++) {
        struct kernel_action inherited, ours = fatal_action();
        if (is_caught_when_fatal(number) &&
            !sys(rt_sigaction, number, &ours, &inherited, sizeof(u64)) &&
            inherited.handler != (u64)SIG_DFL) {
            sys(rt_sigaction, number, &inherited, NULL, sizeof(u64));
        }
    }
}

// The program makes the call itself, since the kernel's answer depends on the stack pointer.
void note_signal_stack(u64 address)
{
    const stack_t *stack = (const void *)address;
    struct thread *thread = readable(address, sizeof *stack) ? this_thread() : NULL;
    if (thread) {
        thread->signal_stack = (u64)stack->ss_sp;
        thread->signal_stack_size = stack->ss_flags & SS_DISABLE ? 0 : stack->ss_size;
    }
}

// What the kernel is given in place of a handler of the program's.
static struct kernel_action wrapped_action(u64 number)
{
    u64 flags = program_actions[number].flags | ADDED_FLAGS, mask = program_actions[number].mask;
    if (number == SIGSEGV || number == SIGBUS || is_engines(number))
        flags |= SA_SIGINFO; // to tell the runtime's own faults
    if (is_engines(number))
        flags &= ~(u64)SA_RESETHAND;
    if (state_has(FAULTING_ENGINES))
        mask &= ~(1UL << (SIGSEGV - 1));
    return (struct kernel_action){
        .handler = (u64)signal_entry, .flags = flags, .restorer = (u64)__restore_rt, .mask = mask};
}

NOINLINE long on_sigaction(u64 number, u64 wanted_address, u64 previous_address, u64 mask_size)
{
    struct kernel_action wanted, previous, *result = (void *)previous_address;
    number = (u32)number;
    if (number - 1 >= SIGNALS || number == SIGKILL || number == SIGSTOP ||
        mask_size != sizeof(u64) || (wanted_address && !readable(wanted_address, sizeof wanted))) {
        return perform(&(struct call){SYS_rt_sigaction,
                                      {number, wanted_address, previous_address, mask_size}});
    }

    __auto_type before = program_actions[number];
    if (wanted_address) {
        wanted = *(struct kernel_action *)wanted_address;
        if (is_handler(wanted.handler) && wanted.handler != (u64)signal_entry && owns_state()) {
            program_actions[number].restorer = wanted.restorer;
            program_actions[number].flags = wanted.flags;
            program_actions[number].mask = wanted.mask;
            store_release(&program_actions[number].handler, wanted.handler);
            wanted = wrapped_action(number);
        } else if (wanted.handler == (u64)SIG_DFL
                       ? is_caught_when_fatal(number)
                       : wanted.handler == (u64)SIG_IGN && is_engines(number)) {
            program_actions[number].as_default = wanted;
            wanted = fatal_action();
        }
    }
    long failure = perform(
        &(struct call){SYS_rt_sigaction,
                       {number, wanted_address ? (u64)&wanted : 0, previous_address, mask_size}});
    if (failure || !result)
        return failure;
    previous = *result;
    if (previous.handler == (u64)on_fatal_signal) {
        *result = before.as_default;
    } else if (previous.restorer == (u64)__restore_rt) {
        result->handler = previous.handler == (u64)signal_entry ? before.handler : previous.handler;
        result->restorer = before.restorer;
        result->flags &= before.flags | ~(u64)ADDED_FLAGS;
        if (!(before.flags & SA_SIGINFO) && (number == SIGSEGV || number == SIGBUS))
            result->flags &= ~(u64)SA_SIGINFO;
        if (state_has(FAULTING_ENGINES) && previous.handler == (u64)signal_entry) {
            result->flags = before.flags;
            result->mask = before.mask;
        }
    }
    return 0;
}

// SA_RESETHAND has just given the signal its default action, which would kill without a report.
static void catch_after_reset(int number)
{
    struct kernel_action fatal = fatal_action(), replaced;
    program_actions[number].as_default =
        (struct kernel_action){.flags = program_actions[number].flags,
                               .restorer = program_actions[number].restorer,
                               .mask = program_actions[number].mask};
    // Another thread may have set a new action since.
    if (!sys(rt_sigaction, number, &fatal, &replaced, sizeof(u64)) && !is_engines(number) &&
        replaced.handler != (u64)SIG_DFL)
        sys(rt_sigaction, number, &replaced, NULL, sizeof(u64));
}

// A fault of the runtime's own must not use up the program's one-shot handler.
static void undo_reset(int number)
{
    struct kernel_action wrapped = wrapped_action(number);
    sys(rt_sigaction, number, &wrapped, NULL, sizeof(u64));
}

// The kernel has written a signal frame, perhaps on a stack in the heap.
static void check_signal_frame(const ucontext_t *context)
{
    u64 start = signal_frame_start(context);
    if (in_views(start) && marks)
        mark_written(start, signal_frame_size(context));
    if (in_views(start))
        check_and_report(start, signal_frame_size(context), OPERATION_WRITE, VIA_SIGNAL, 0);
}

// From 2.41 on, glibc's handler cancels a thread only if its pc is at a system call that it has yet
// to make. A thread in the slow path would miss the request, and might then wait for ever. The
// unwinder needs the real context, so the handler is given a copy.
static NOINLINE bool cancel_at_site(siginfo_t *info, ucontext_t *context)
{
    u64 site = info->si_code == SI_TKILL ? interrupted_site(context) : 0;
    if (!site)
        return false;
    ucontext_t shown;
    copy_bytes(&shown, context, sizeof shown);
    context_registers(&shown)[CONTEXT_PC] = site;
    u64 handler = load_acquire(&program_actions[CANCEL_SIGNAL].handler);
    ((void (*)(int, siginfo_t *, void *))handler)(CANCEL_SIGNAL, info, &shown);
    return true;
}

// The mask of a call such as sigsuspend is the handler's too. Where the kernel has blocked SIGSEGV
// for its own handler, that stays so unless the handler is about to mend a discarded page.
static void let_handler_fault(int number, const siginfo_t *info)
{
    if (number != SIGSEGV || (state_has(STATE_MTE) && may_have_lost_tags((u64)info->si_addr)))
        unblock_faults();
}

// Gives the handler to run, if any. A language's runtime that found signal_entry by a system call
// that we do not see may call it like any handler; the signal frame is then not ours to change.
CALLED_FROM_ASSEMBLY void *signal_arrived(int number, siginfo_t *info, ucontext_t *context,
                                          const void *returns_to)
{
    bool from_kernel = returns_to == __restore_rt;
    if (from_kernel && state_has(STATE_MTE))
        begin_handling(context);
    bool is_settled = from_kernel && settle_own_fault(number, info, context);
    bool is_stop = handle_stop_request(number, info, context);
    bool one_shot = from_kernel && program_actions[number].flags & SA_RESETHAND;

    if (from_kernel) {
        bool has_info = is_stop || program_actions[number].flags & SA_SIGINFO;
        note_handler_start(number, has_info ? info : NULL, context);
        leave_stub(context);
    }
    if (is_settled && one_shot)
        undo_reset(number);
    if (is_stop || is_settled || (from_kernel && engine_took(number, info, context)))
        return NULL;
    if (one_shot && is_caught_when_fatal(number))
        catch_after_reset(number);
    if (from_kernel) {
        restore_fault_version(number, info);
        check_signal_frame(context);
    }
    struct thread *thread = state_has(STATE_THREADED) ? known_thread() : NULL;
    if (thread)
        thread->signals_handled++;
    if (from_kernel && state_has(FAULTING_ENGINES))
        let_handler_fault(number, info);
    if (from_kernel && state_has(STATE_MTE))
        check_tags_in_handler();
    if (from_kernel && number == CANCEL_SIGNAL && cancel_at_site(info, context))
        return NULL;
    return (void *)load_acquire(&program_actions[number].handler);
}

CALLED_FROM_ASSEMBLY void signal_returning(ucontext_t *context)
{
    return_to_stub(context);
    if (state_has(STATE_MTE))
        check_tags_as_before(context);
    if (state_has(FAULTING_ENGINES))
        *(u64 *)&context->uc_sigmask &= ~(1UL << (SIGSEGV - 1));
    postpone_timer(context);
}

// The kernel kills a thread that faults with the signal blocked.
void keep_faults_unblocked(struct saved_registers *regs, const struct call *call)
{
    const u64 *a = call->argument, fault = 1UL << (SIGSEGV - 1);
    if (call->number == SYS_rt_sigprocmask && (int)a[0] != SIG_UNBLOCK && a[3] == sizeof(u64) &&
        a[1] && readable(a[1], 1) && *(u64 *)a[1] & fault) {
        u64 mask = *(u64 *)a[1] & ~fault;
        skip_system_call(regs, sys(rt_sigprocmask, a[0], &mask, a[2], a[3]));
    }
}
