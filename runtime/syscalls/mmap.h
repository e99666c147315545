// The program's calls on its mappings.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void on_mapping_call(struct saved_registers *regs, struct call *call);
