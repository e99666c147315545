// The program's state at the site that entered the slow path.
#pragma once

#include "arch/arch.h"

const struct site *site_of(const struct saved_registers *regs);
struct cursor cursor_at_site(const struct saved_registers *regs);
u64 original_pc(const struct saved_registers *regs);
void program_registers(const struct saved_registers *regs, u64 registers[REGISTERS]);
u32 stack_at_site(const struct saved_registers *regs);
void skip_system_call(struct saved_registers *regs, long result);
