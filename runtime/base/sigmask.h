// The program's signal actions, and the signal mask.
#pragma once

#include "arch/arch.h"

#define SIGNALS 64
#define SA_RESTORER 0x04000000

struct kernel_action {
    u64 handler, flags, restorer, mask;
};

// What the program believes it has set, where the kernel has signal_entry in its place. Handlers
// are kept apart from defaults: the child of a vfork shares this memory, and resets its handlers.
struct program_action {
    u64 handler, restorer, flags, mask;
    struct kernel_action as_default;
};
extern struct program_action program_actions[SIGNALS + 1];

INLINE bool is_handler(u64 handler) { return handler > (u64)SIG_IGN; }

u64 block_signals(void); // gives the mask that was
void set_signal_mask(u64 mask);
