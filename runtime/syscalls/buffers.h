// Checks a system call's buffers.
#pragma once

#include "arch/arch.h"

void index_buffers(void); // at start-up
// False if the kernel, when it checks tags, may refuse one of them.
bool check_buffers(const struct saved_registers *regs, const struct call *call);
