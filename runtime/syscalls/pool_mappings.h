// The program's calls on the mappings of pools.
#pragma once

#include "arch/arch.h"

void pool_memory_gone(u64 address, u64 size);
// True if it has made the call.
bool on_pool_mapping(struct saved_registers *regs, struct call *call);
