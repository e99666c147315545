// Stops the other threads without their noticing.
#pragma once

#include "heap/spans.h"
#include "journal/journal.h"

bool stop_other_threads(void); // false if one may still be running
void resume_other_threads(void);
bool handle_stop_request(int number, const siginfo_t *info, ucontext_t *context);
// Also lists their registers. False if another thread is exiting already.
bool stop_threads_for_exit(struct exit_state *state, struct stopped_thread *own);
void forget_stopped_threads(void); // if there is no exit after all
void stops_after_fork(void);

// The lock order: the dynamic loader's lock, then report_lock, then heap_lock. So nothing may
// report or notify while it holds heap_lock alone. Stopping the other threads takes both of the
// runtime's locks, so that none is stopped while it holds one.
INLINE void lock_all(void)
{
    lock(&report_lock);
    lock(&heap_lock);
}

INLINE void unlock_all(void)
{
    unlock(&heap_lock);
    unlock(&report_lock);
}
