// The entry points that are written in assembly, and the C that they call.
#pragma once

#include "arch/aarch64/registers.h"

extern const char slow_path_entry[], slow_path_entry_end[], signal_entry[], __restore_rt[];
extern const char slow_path_entered[]; // before this, it has changed only what a routine may
extern const char observers[], keep_registers_entry[], without_tag_checks[];

bool slow_path(struct saved_registers *regs);
u64 observe(u64 first, u64 second, u64 third, u64 fourth, u64 fifth, void *original, u64 number);
u64 run_without_tag_checks(u64 a, u64 b, u64 c, u64 d, u64 e, void *original, u64 number);
void *signal_arrived(int number, siginfo_t *info, ucontext_t *context, const void *returns_to);
void signal_returning(ucontext_t *context);
void run_interceptor(u64 a, u64 b, u64 c, u64 number, u64 *result_register, void *original);

long call_on_stack(void *argument, long (*function)(void *), void *stack_top);
// Returns from the slow path, on another stack.
__attribute__((noreturn)) void resume_on_stack(const struct saved_registers *regs, u64 stack);

// A system call clears most of SVE's registers. This keeps them all, and shows them to the
// function: the 32 vectors, and then the 16 predicates. `length` is that of a vector, in bytes.
void with_sve_saved(void *argument, void (*function)(void *argument, const u8 *saved, u64 length));

void copy_bytes(void *to, const void *from, u64 size); // upwards
void fill_bytes(void *to, u8 value, u64 size);

INLINE bool in_slow_path_entry(u64 pc)
{
    return pc >= (u64)slow_path_entry && pc < (u64)slow_path_entry_end;
}
