// Keeps the check table's address in gs, if the checks need it there.
#pragma once

#include "base/state.h"

void claim_gs(void); // for this thread, and those that it starts
void on_gs_change(u64 base);
void on_gs_instruction(const struct saved_registers *regs, const struct site *site);
