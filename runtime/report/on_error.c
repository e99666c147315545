// --on-error: a thread that has made a new error waits for adidbg to say what comes next.
#include <sys/prctl.h>

#include "base/sigmask.h"
#include "journal/client.h"
#include "report/on_error.h"
#include "report/report.h"
#include "report/verdict.h"
#include "threads/stop_world.h"

// Not by abort(): the program's handler could go on past the error.
static void die(void)
{
    report_ending();
    u64 by_default[4] = {0};
    sys(rt_sigaction, SIGABRT, by_default, NULL, sizeof(u64));
    set_signal_mask(~(1UL << (SIGABRT - 1)));
    long pid = sys(getpid), tid = sys(gettid);
    sys(tgkill, pid, tid, SIGABRT);
    sys(exit_group, 128 + SIGABRT); // the first process of a container ignores the signal
}

bool await_action(const struct record *record)
{
    const struct error *error = (const struct error *)(record + 1);
    if (error->operation == OPERATION_CRASH)
        return false;
    // The other threads wait too, so that a core or a debugger finds the heap as it is now.
    lock_all();
    stop_other_threads();
    u8 action = ask_for_action(&(struct query){header->image, error->index, error->tid});
    sys(prctl, PR_SET_PTRACER, 0);
    if (action != ACTION_ABORT || !owns_state())
        resume_other_threads();
    unlock_all();

    if (action == ACTION_ABORT)
        die();
    if (action == ACTION_EXIT) {
        report_ending();
        exit_with_verdict(settings.error_status);
        sys(exit_group, settings.error_status);
    }
    if (action == ACTION_ASK_NO_MORE)
        and_fetch(&settings.options, ~OPTION_ASK_ON_ERROR);
    if (action == ACTION_DEBUG)
        fetch_or(&settings.options, OPTION_DEBUGGER);
    return action == ACTION_DEBUG;
}
