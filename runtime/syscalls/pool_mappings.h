// The program's calls on the mappings of pools.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void pool_memory_gone(u64 address, u64 size);
bool on_pool_mapping(struct saved_registers *regs,
                     struct call *call); // true if it has made the call
