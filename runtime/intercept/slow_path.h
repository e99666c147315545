// Decides about an access that failed its inline check.
#pragma once

#include "arch/arch.h"

void check_site(const struct saved_registers *regs, const struct site *site);
