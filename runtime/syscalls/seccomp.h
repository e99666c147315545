// Lets the runtime's own system calls through the program's seccomp filters.
#pragma once

#include "arch/arch.h"

void on_seccomp_call(struct saved_registers *regs, struct call *call); // prctl or seccomp
void enforce_strict_mode(const struct call *call);
bool filter_may_trap(void); // one that this program has installed
