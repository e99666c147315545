// Ends a process that has a shadow stack, under which the stubs cannot run.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void refuse_active_shadow_stack(void);
void on_arch_prctl(struct saved_registers *regs, const struct call *call);
