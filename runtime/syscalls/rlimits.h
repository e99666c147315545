// The program's limits on memory, as it would have them without the runtime.
#pragma once

#include "arch/arch.h"

void read_memory_limits(void);
void on_limit_call(struct saved_registers *regs, struct call *call);
