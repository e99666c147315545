// The program's state at the site that entered the slow path.
#pragma once

#include "unwind/stacks.h"

#ifdef __aarch64__
u32 site_kind(const struct saved_registers *regs); // READ stands for any access

INLINE u32 site_instruction(const struct saved_registers *regs)
{
    return *(const u32 *)(regs->resume - STUB_RETURN + STUB_INSTRUCTION);
}
#else
const struct site *site_of(const struct saved_registers *regs);
#endif

u64 link_time_pc(const struct saved_registers *regs); // as its patch has it
struct cursor cursor_at_site(const struct saved_registers *regs);
u64 original_pc(const struct saved_registers *regs);
void program_registers(const struct saved_registers *regs, u64 registers[REGISTERS]);

void skip_system_call(struct saved_registers *regs, long result);

INLINE u32 stack_at_site(const struct saved_registers *regs)
{
    return stack_from(cursor_at_site(regs));
}
