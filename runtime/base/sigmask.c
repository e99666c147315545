// Blocks signals for the runtime's locks.
#include "base/sigmask.h"
#include "base/system.h"

struct program_action program_actions[SIGNALS + 1];

u64 block_signals(void)
{
    // Blocked, an ignored SIGCHLD would be queued, and then interrupt another thread's sleep.
    u64 blocked = program_actions[SIGCHLD].handler ? -1UL : ~(1UL << (SIGCHLD - 1)), before;
    // Blocked, the SIGSYS of a seccomp filter that traps `clone` would kill the program.
    blocked &= ~((u64)(program_actions[SIGSYS].handler != 0) << (SIGSYS - 1));
    sys(rt_sigprocmask, SIG_BLOCK, &blocked, &before, sizeof blocked);
    return before;
}

void set_signal_mask(u64 mask) { sys(rt_sigprocmask, SIG_SETMASK, &mask, NULL, sizeof mask); }
