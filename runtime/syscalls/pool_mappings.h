// The program's calls on the mappings of pools.
#pragma once

#include "arch/arch.h"

void pool_memory_gone(u64 address, u64 size);
u64 attached_size(u64 address); // of the System V segment that starts here, or 0
// True if it has made the call.
bool on_pool_mapping(struct saved_registers *regs, struct call *call);
