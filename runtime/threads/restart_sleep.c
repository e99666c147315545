// Finishes the system call that a thread was in when the runtime's own signal stopped it.
#include <linux/futex.h>
#include <time.h>

#include "base/sigmask.h"
#include "modules/modules.h"
#include "threads/restart_sleep.h"
#include "threads/transfers.h"

// Which argument has a timeout that counts from the call's start and that the kernel leaves as is.
struct timeout {
    int argument; // -1 if none does
    bool in_milliseconds;
};

static struct timeout timeout_of(const struct call *call)
{
    struct timeout timeout = {-1, false};
    switch (call->number) {
    case SYS_poll:
        timeout = (struct timeout){2, true};
        break;
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
        timeout = (struct timeout){3, true};
        break;
    case SYS_nanosleep:
        timeout.argument = 0;
        break;
    case SYS_clock_nanosleep:
        timeout.argument = call->argument[1] & TIMER_ABSTIME ? -1 : 2;
        break;
    case SYS_rt_sigtimedwait:
        timeout.argument = 2;
        break;
    case SYS_futex:
        timeout.argument = ((int)call->argument[1] & FUTEX_CMD_MASK) == FUTEX_WAIT ? 3 : -1;
        break;
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
        timeout.argument = 3;
        break;
    case SYS_io_getevents:
        timeout.argument = 4;
        break;
    }
    if (timeout.argument >= 0 &&
        (timeout.in_milliseconds ? (int)call->argument[timeout.argument] <= 0
                                 : !call->argument[timeout.argument])) {
        timeout.argument = -1;
    }
    return timeout;
}

static u64 digest_of(const struct call *call)
{
    u64 digest = 1;
    for (u32 i = 0; i < COUNT_OF(call->argument); i++)
        digest = scramble(digest) + call->argument[i];
    return digest;
}

void note_sleep(const struct call *call, u64 link_time_address)
{
    // Some debuggers cannot tell us of the threads that were there before an attach.
    struct thread *thread = find_thread(own_control_block(), settings.options & OPTION_ATTACHED);
    if (thread && call->number != SYS_restart_syscall) {
        bool timed = timeout_of(call).argument >= 0 || may_have_socket_timeout(call);
        thread->sleep = (struct sleep){.number = call->number,
                                       .replaced = replaced_by_result(call),
                                       .original = link_time_address,
                                       .began_ns = timed ? monotonic_ns() : 0,
                                       .signals_before = thread->signals_handled,
                                       .digest = digest_of(call),
                                       .control_size = control_size_of(call)};
    }
}

static long sleep_out(const struct thread *thread, struct sleep sleep, struct call call,
                      struct timeout timeout)
{
    u64 *argument = &call.argument[timeout.argument];
    struct timespec left;
    u64 duration = (u32)*argument * MILLISECOND;
    if (!timeout.in_milliseconds) {
        left = *(const struct timespec *)*argument;
        duration = min(left.tv_sec, UINT32_MAX) * SECOND + left.tv_nsec;
        // A sleep that is told to keep its remaining time in its own request has already done so.
        if ((call.number == SYS_nanosleep || call.number == SYS_clock_nanosleep) &&
            argument[1] == argument[0])
            sleep.began_ns = monotonic_ns();
    }
    long result = -EINTR;
    while (result == -EINTR && thread->signals_handled == sleep.signals_before) {
        u64 remaining = duration - min(duration, monotonic_ns() - sleep.began_ns);
        left = (struct timespec){remaining / SECOND, remaining % SECOND};
        *argument =
            timeout.in_milliseconds ? (remaining + MILLISECOND - 1) / MILLISECOND : (u64)&left;
        result = perform(&call);
    }
    return result;
}

// SA_RESTART does not restart sleeps, polls, sockets with a time-out, or transfers that are partly
// done. So finish the call here, unless one of the program's own signals would have cut it short
// too.
void hide_interruption(ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    struct thread *thread = known_thread();
    long result = saved[CONTEXT_RESULT];
    if (!thread || (result != -EINTR && result <= 0) || in_runtime(saved[CONTEXT_PC])) {
        return;
    }
    struct sleep sleep = thread->sleep;
    const struct module *module = module_at(saved[CONTEXT_PC]);
    struct call call = context_call(saved, sleep.replaced);
    // The note may be of a call that a handler has made since, by the same instruction.
    if (sleep.number != call.number || call.number == SYS_close ||
        (sleep.digest && sleep.digest != digest_of(&call)) ||
        (module ? patch_origin(module) + sleep.original != (u64)saved[CONTEXT_PC]
                : !module_with_stub(saved[CONTEXT_PC])) ||
        !may_follow_system_call(saved)) {
        return;
    }
    set_signal_mask(*(u64 *)&context->uc_sigmask); // runs the handlers of any that came meanwhile
    if (thread->signals_handled != sleep.signals_before)
        return;
    struct timeout timeout = timeout_of(&call);
    if (result == -EINTR && timeout.argument >= 0)
        result = sleep_out(thread, sleep, call, timeout);
    else if ((result = finish_transfer(thread, &sleep, &call, result)) == START_OVER)
        saved[CONTEXT_PC] -= SYSCALL_LENGTH;
    saved[CONTEXT_RESULT] = result == START_OVER ? (long)sleep.replaced : result;
}
