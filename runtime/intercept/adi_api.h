// The calls of adi.h.
#pragma once

#include "arch/arch.h"

void answer_probe(struct saved_registers *regs, const struct call *call);
