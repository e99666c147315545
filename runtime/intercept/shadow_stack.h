// Ends a process that has a shadow stack, under which the stubs cannot run.
#pragma once

#include "arch/arch.h"

void refuse_active_shadow_stack(void);
void on_shadow_stack_request(struct saved_registers *regs, const struct call *call);
