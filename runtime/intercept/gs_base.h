// Keeps the check table's address in gs, if the checks need it there.
#pragma once

#include "base/state.h"

bool gs_is_forbidden(void); // the checks need it, and a sandbox will not let it be set
void claim_gs(void);        // for this thread, and those that it starts
void on_gs_change(u64 base);
void on_gs_instruction(const struct saved_registers *regs, const struct site *site);
