// Wraps the program's signal handlers, and reports the signals that would kill it.
#include "intercept/signals.h"
#include "base/sigmask.h"
#include "heap/thread_cache.h"
#include "intercept/guard_faults.h"
#include "intercept/shadow_stack.h"
#include "intercept/timers.h"
#include "marks/byte_marks.h"
#include "report/report.h"
#include "report/verdict.h"
#include "threads/stop_world.h"
#include "unwind/stub_context.h"

// The guard engine must see these first, whatever the program does with them.
static bool is_guards(u64 number)
{
    return state_has(STATE_GUARD) &&
           (number == SIGSEGV || (number == SIGTRAP && !(settings.options & OPTION_DEBUGGER)));
}

static bool guard_took(int number, const siginfo_t *info, ucontext_t *context)
{
    return is_guards(number) && (number == SIGSEGV ? on_guard_fault : on_guard_step)(info, context);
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
    if (is_guards(number))
        return true;
    return !(settings.options & OPTION_DEBUGGER) && (is_crash(number) || needs_verdict(number));
}

// Reports where the program died, then lets it die at that very place, so that a core shows it.
static void on_fatal_signal(int number, siginfo_t *info, ucontext_t *context)
{
    bool in_stack_walk = resume_after_stack_read(number, info, context);
    refuse_active_shadow_stack();
    leave_stub(context);
    if (in_stack_walk || guard_took(number, info, context) ||
        (program_actions[number].as_default.handler == (u64)SIG_IGN && info->si_code <= 0))
        return;
    long pid = sys(getpid), tid = sys(gettid);
    if (pid == header->pid) {
        u64 address =
            info->si_code > 0 && (number == SIGSEGV || number == SIGBUS) ? (u64)info->si_addr : 0;
        struct access access = {
            .address = address, .bad = address, .operation = OPERATION_CRASH, .detail = number};
        if (is_crash(number) || is_guards(number))
            report_error(&access, here());
        report_ending();
        before_dying(number);
    }
    sys(rt_sigaction, number, &(struct kernel_action){0}, NULL, sizeof(u64));
    sys(rt_tgsigqueueinfo, pid, tid, number, info);
    *(u64 *)&context->uc_sigmask = ~(1UL << (number - 1));
    return_from_signal(context); // an ordinary return would go back into the stub
}

static struct kernel_action fatal_action(void)
{
    return (struct kernel_action){(u64)on_fatal_signal, SA_SIGINFO | SA_ONSTACK | SA_RESTORER,
                                  (u64)__restore_rt, -1UL};
}

void catch_fatal_signals(void)
{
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
    u64 flags = program_actions[number].flags | SA_RESTORER, mask = program_actions[number].mask;
    if (number == SIGSEGV || number == SIGBUS || is_guards(number))
        flags |= SA_SIGINFO; // to tell the runtime's own faults
    if (is_guards(number))
        flags &= ~(u64)SA_RESETHAND;
    if (state_has(STATE_GUARD))
        mask &= ~(1UL << (SIGSEGV - 1));
    return (struct kernel_action){
        .handler = (u64)signal_entry, .flags = flags, .restorer = (u64)__restore_rt, .mask = mask};
}

long on_sigaction(u64 number, u64 wanted_address, u64 previous_address, u64 mask_size)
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
                       : wanted.handler == (u64)SIG_IGN && is_guards(number)) {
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
        if (!(before.flags & SA_SIGINFO) && (number == SIGSEGV || number == SIGBUS))
            result->flags &= ~(u64)SA_SIGINFO;
        if (state_has(STATE_GUARD) && previous.handler == (u64)signal_entry) {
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
    if (!sys(rt_sigaction, number, &fatal, &replaced, sizeof(u64)) && !is_guards(number) &&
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

// Gives the handler to run, if any. A language's runtime that found signal_entry by a system call
// that we do not see may call it like any handler; the signal frame is then not ours to change.
CALLED_FROM_ASSEMBLY void *signal_arrived(int number, siginfo_t *info, ucontext_t *context,
                                          const void *returns_to)
{
    bool is_stop = handle_stop_request(number, info, context);
    bool from_kernel = returns_to == __restore_rt;
    bool one_shot = from_kernel && program_actions[number].flags & SA_RESETHAND;
    bool in_stack_walk = from_kernel && resume_after_stack_read(number, info, context);
    if (from_kernel) {
        bool has_info = is_stop || program_actions[number].flags & SA_SIGINFO;
        note_handler_start(number, has_info ? info : NULL, context);
        leave_stub(context);
    }
    if (in_stack_walk && one_shot)
        undo_reset(number);
    if (is_stop || in_stack_walk || (from_kernel && guard_took(number, info, context)))
        return NULL;
    if (one_shot && is_caught_when_fatal(number))
        catch_after_reset(number);
    if (from_kernel)
        check_signal_frame(context);
    struct thread *thread = state_has(STATE_THREADED) ? known_thread() : NULL;
    if (thread)
        thread->signals_handled++;
    return (void *)load_acquire(&program_actions[number].handler);
}

CALLED_FROM_ASSEMBLY void signal_returning(ucontext_t *context)
{
    return_to_stub(context);
    postpone_timer(context);
}
