// Each thread's name, and the stack that started it.
#pragma once

#include "arch/arch.h"

const struct thread_record *thread_record(u32 number); // NULL if nothing is known of it
void note_program_name(void);
void note_own_name(u32 number); // asks the kernel
void note_thread_start(const struct saved_registers *regs, u64 control_block, u64 tid_address);
void watch_for_names(const struct call *call); // sees each of the program's system calls
