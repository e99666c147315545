// The program's calls on its mappings.
#pragma once

#include "arch/arch.h"

void on_mapping_call(struct saved_registers *regs, struct call *call);
