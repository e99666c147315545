// The calls of adi.h.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void answer_probe(struct saved_registers *regs, const struct call *call);
