// Checks a system call's buffers.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void check_buffers(const struct saved_registers *regs, const struct call *call);
