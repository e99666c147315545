// Holds the launched process at its end until the report is written, and gives it the run's status.
#include <fcntl.h>
#include <sys/stat.h>

#include "journal/spool.h"
#include "report/verdict.h"
#include "threads/stop_world.h"

#define USUAL_DESCRIPTORS 1024

static void exit_process(u32 status)
{
    for (;;)
        sys(exit_group, status & 0xff);
}

void exit_with_verdict(u32 status)
{
    if (!is_launched())
        return;
    status &= 0xff;
    lock_all();
    stop_other_threads();
    // Children that wait for the end of a pipe then finish in time to be reported on.
    if (failed(sys(close_range, 0, ~0U, 0)))
        for (u32 file = 0; file < USUAL_DESCRIPTORS; file++)
            sys(close, file);
    u32 verdict = ask_for_verdict(ENDING_EXIT | status);
    // With no verdict there is no report, and the run must not pass for clean.
    exit_process(verdict & RUN_VERDICT_EXIT ? verdict : status ?: verdict ? 0 : STATUS_FAILED);
}

// The first thread stays listed after its end. Of two that end at once, neither may seem the last.
bool launched_ends_with_thread(void)
{
    static bool first_ended;
    if (!is_launched())
        return false;
    bool is_first = sys(gettid) == settings.launched_pid;
    if (is_first)
        store_release(&first_ended, true);
    struct stat tasks; // with two links, and one for each thread
    return load_acquire(&first_ended) && !sys(newfstatat, AT_FDCWD, "/proc/self/task", &tasks) &&
           tasks.st_nlink == (is_first ? 3 : 4);
}

void before_leaving(u32 ending)
{
    if (!is_launched())
        return;
    lock(&report_lock); // there is room for one question
    u32 verdict = ask_for_verdict(ending);
    if (verdict & RUN_VERDICT_EXIT)
        exit_process(verdict);
    unlock(&report_lock);
}

void before_dying(u32 signal)
{
    if (!is_launched())
        return;
    lock_all();
    stop_other_threads();
    u32 verdict = ask_for_verdict(ENDING_SIGNAL | signal);
    if (verdict & RUN_VERDICT_EXIT)
        exit_process(verdict);
    resume_other_threads(); // so that a core shows them where they were
    unlock_all();
}
