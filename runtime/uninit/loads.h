// Handles the sites that --uninit adds.
#pragma once

#include "arch/arch.h"

void on_marked_load(const struct saved_registers *regs, const struct site *site);
void on_watched_store(const struct saved_registers *regs, const struct site *site);
