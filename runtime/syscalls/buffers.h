// Checks a system call's buffers.
#pragma once

#include "arch/arch.h"

void check_buffers(const struct saved_registers *regs, const struct call *call);
