// Decides about an access that failed its inline check.
#pragma once

#include "arch/arch.h"

void check_site(const struct saved_registers *regs);

#if HAS_MTE_ENGINE
// Reports it if it is an error. False if it is not known what the instruction accesses.
bool check_instruction(u64 pc, const u64 *registers);
// For a function that makes system calls between two of the program's instructions.
void keeping_vectors(void *argument, void (*function)(void *argument, const u8 *, u64));
#endif
