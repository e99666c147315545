// The entry points that are written in assembly, and the C that they call.
#pragma once

#include "arch/x86_64/registers.h"

// What inject.S restores.
struct held_frame {
    u64 signal_mask;
    greg_t registers[REG_RSP];
    u64 flags, pc;
};

extern const char slow_path_entry[], slow_path_entry_end[], signal_entry[], __restore_rt[];
extern const char debugger_check_entry[], debugger_check_return[], observers[];
extern const char keep_registers_entry[], call_original[];

bool slow_path(struct saved_registers *regs); // says whether a debugger may be recording
void before_wrapped_call(u64 *registers, struct wrapped_call *call);
void after_wrapped_call(u64 *registers, struct wrapped_call *call);
u64 observe(u64 first, u64 second, u64 third, u64 fourth, u64 fifth, void *original, u64 number);
void *signal_arrived(int number, siginfo_t *info, ucontext_t *context, const void *returns_to);
void signal_returning(ucontext_t *context);
void run_interceptor(u64 a, u64 b, u64 c, u64 number, u64 *result_register, void *original);
void held_thread_arrived(u64 round, u64 index, u32 interruption, struct held_frame *frame);

long call_on_stack(void *argument, long (*function)(void *), void *stack_top);
// Goes on at `resume` with the saved registers, but for rcx, on another stack.
__attribute__((noreturn)) void resume_on_stack(const struct saved_registers *regs, u64 stack);
u64 read_opmask(u32 number);
void read_vector(u32 number, u8 bytes[32]);

INLINE bool in_slow_path_entry(u64 pc)
{
    return pc >= (u64)slow_path_entry && pc < (u64)slow_path_entry_end;
}
// The stack pointer at the start of the cold entry.
INLINE u64 site_sp(const struct saved_registers *regs) { return (u64)(regs + 1) + RED_ZONE; }
