// Holds an exiting process for the leak search.
#pragma once

#include "arch/arch.h"

void await_leak_search(const struct saved_registers *regs);
void leaks_after_fork(void);
