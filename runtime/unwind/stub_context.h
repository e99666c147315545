// Moves signal contexts between stubs and the original code.
#pragma once

#include "arch/arch.h"

#define STASHED_WORDS 8 // at most so many of a context's spare ones are taken

u64 past_jump_to_stub(u64 pc);
void leave_stub(ucontext_t *context);
u64 interrupted_site(ucontext_t *context); // after that: 0 unless it was in the slow path
void return_to_stub(ucontext_t *context);
void move_to_stub(greg_t *registers);
void recover_registers(u64 registers[REGISTERS], u8 shift, const u8 saved[3]);
