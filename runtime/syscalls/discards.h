// Keeps patched code in memory when the program discards its pages, as some do to shrink their RSS.
#pragma once

#include "arch/arch.h"

void on_discard(struct saved_registers *regs, const struct call *call); // takes any madvise
