// The program's state at the site that entered the slow path.
#pragma once

#include "arch/x86_64/entry.h"
#include "unwind/stacks.h"

const struct site *site_of(const struct saved_registers *regs);
struct cursor cursor_at_site(const struct saved_registers *regs);

u64 original_pc(const struct saved_registers *regs);
void program_registers(const struct saved_registers *regs, u64 registers[16]);
u32 stack_at_site(const struct saved_registers *regs);
void skip_system_call(struct saved_registers *regs, long result);
