// The runtime stands between the kernel and the program's signal handlers.
#pragma once

#include "base/base.h"

// glibc's own signal for set*id calls, which it never lets a program block.
#define STOP_SIGNAL 33

struct kernel_action {
    u64 handler, flags, restorer, mask;
};

long on_sigaction(u64 number, u64 wanted, u64 previous, u64 mask_size);
void catch_fatal_signals(void);
void note_signal_stack(u64 address); // of the stack_t given to sigaltstack
void catch_stop_signal(void);
u64 block_signals(void); // gives the mask that was
void set_signal_mask(u64 mask);
