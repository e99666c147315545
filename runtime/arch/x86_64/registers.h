// The registers, as patches number them and as signal contexts hold them.
#pragma once

#include <signal.h>
#include <ucontext.h>

#include "base/base.h"

enum { RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15, REGISTERS };
enum { STACK_POINTER = RSP, FRAME_POINTER = RBP, RESULT = RAX, FIRST_ARGUMENT = RDI };
enum { CLIENT_REQUEST = RAX, CLIENT_ANSWER = RDX }; // of Valgrind's sequence

// Indices into context_registers.
enum { CONTEXT_PC = REG_RIP, CONTEXT_SP = REG_RSP, CONTEXT_FP = REG_RBP, CONTEXT_RESULT = REG_RAX };
enum { CONTEXT_FLAGS = REG_EFL, CONTEXT_FAULT_CODE = REG_ERR, CONTEXT_FAULT_ADDRESS = REG_CR2 };
static const u8 CONTEXT_REGISTERS[REGISTERS] = {
    REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI,
    REG_R8,  REG_R9,  REG_R10, REG_R11, REG_R12, REG_R13, REG_R14, REG_R15,
};

enum { SINGLE_STEP_FLAG = 0x100, DIRECTION_FLAG = 0x400 };
enum { WRITE_FAULT = 2, FETCH_FAULT = 16 }; // bits of the fault code

#define context_registers(context) ((context)->uc_mcontext.gregs)
#define context_register(saved, number) ((saved)[CONTEXT_REGISTERS[number]])
#define context_spare_words(context) ((context)->uc_mcontext.__reserved1) // the kernel skips these

// What slow_path_entry has pushed. Changes take effect when it returns; `registers[RSP]` is unset.
struct saved_registers {
    u64 registers[REGISTERS];
    u64 flags;
    u64 resume;
};

struct call {
    u64 number, argument[6];
};

struct cursor {
    u64 pc, sp, fp;
    bool exact; // the pc is no return address
};

INLINE struct cursor cursor_of(u64 pc, const u64 *registers)
{
    return (struct cursor){pc, registers[RSP], registers[RBP], .exact = true};
}

INLINE struct cursor context_cursor(const greg_t *saved)
{
    return (struct cursor){saved[REG_RIP], saved[REG_RSP], saved[REG_RBP], .exact = true};
}

// Describes the caller of the function that says this.
#define FRAME __builtin_frame_address(0)
INLINE u64 caller_pc(const u64 *frame) { return frame[1]; }
INLINE u64 caller_words(const u64 *frame) { return (u64)(frame + 1); } // starts with the pc
INLINE u64 caller_sp(const u64 *frame) { return (u64)(frame + 2); }
INLINE u64 caller_fp(const u64 *frame) { return frame[0]; }

INLINE struct call call_at_site(const struct saved_registers *regs)
{
    const u64 *r = regs->registers;
    return (struct call){(u32)r[RAX], {r[RDI], r[RSI], r[RDX], r[R10], r[R8], r[R9]}};
}

// The result of a system call replaces this.
INLINE u64 replaced_by_result(const struct call *call) { return call->number; }

INLINE struct call context_call(const greg_t *r, u64 replaced)
{
    return (struct call){replaced,
                         {r[REG_RDI], r[REG_RSI], r[REG_RDX], r[REG_R10], r[REG_R8], r[REG_R9]}};
}

INLINE bool may_follow_system_call(const greg_t *saved) { return saved[REG_RCX] == saved[REG_RIP]; }

// The kernel's context ends with one word of signal mask.
INLINE siginfo_t *signal_frame_info(const ucontext_t *context)
{
    return (siginfo_t *)((u64)&context->uc_sigmask + sizeof(u64));
}

INLINE u64 signal_frame_start(const ucontext_t *context) { return (u64)context - sizeof(void *); }

INLINE const ucontext_t *context_at_restorer(u64 sp) { return (const void *)sp; }

// The vector registers come last, and the software-reserved bytes of their legacy area give their
// size. 0 if there are none.
INLINE u64 signal_frame_size(const ucontext_t *context)
{
    const struct _fpstate *vectors = (const void *)context->uc_mcontext.fpregs;
    if (!vectors)
        return 0;
    const struct _fpx_sw_bytes *extent = (const struct _fpx_sw_bytes *)(vectors + 1) - 1;
    return (u64)vectors - signal_frame_start(context) +
           (extent->magic1 == FP_XSTATE_MAGIC1 ? extent->extended_size : sizeof *vectors);
}
