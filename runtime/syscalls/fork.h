// Gives the child of a fork a heap of its own.
#pragma once

#include "arch/arch.h"

void on_clone(struct saved_registers *regs, struct call *call);
