// Lets the runtime's own system calls through the program's seccomp filters.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void on_seccomp_call(struct saved_registers *regs, struct call *call); // prctl or seccomp
void enforce_strict_mode(const struct call *call);
