// The runtime's handling of the program's signals.
#pragma once

#include "arch/arch.h"

#define FAULTING_ENGINES (STATE_GUARD | STATE_MTE)

void keep_faults_unblocked(struct saved_registers *regs, const struct call *call);
long on_sigaction(u64 number, u64 wanted, u64 previous, u64 mask_size);
void catch_fatal_signals(void);
void note_signal_stack(u64 address); // of the stack_t given to sigaltstack
