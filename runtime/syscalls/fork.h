// Gives the child of a fork a heap of its own.
#pragma once

#include "arch/x86_64/entry.h"
#include "base/system.h"

void on_clone(struct saved_registers *regs, struct call *call);
