// The registers, as instructions number them and as signal contexts hold them.
#pragma once

#include <signal.h>
#include <ucontext.h>

#include "base/base.h"

enum { IP0 = 16, IP1, FRAME_POINTER = 29, LINK_REGISTER, STACK_POINTER, REGISTERS };
enum { RESULT = 0, FIRST_ARGUMENT = 0, CALL_NUMBER = 8 };
enum { CLIENT_REQUEST = 4, CLIENT_ANSWER = 3 }; // of Valgrind's sequence

// Indices into context_registers, which start as the registers do.
enum { CONTEXT_RESULT = RESULT, CONTEXT_FP = FRAME_POINTER, CONTEXT_SP = STACK_POINTER };
enum { CONTEXT_PC = REGISTERS, CONTEXT_FLAGS, CONTEXT_FAULT_ADDRESS = -1 };
enum { TAG_CHECK_OVERRIDE = 1 << 25, BRANCH_TYPE = 3 << 10 }; // in the flags

#define context_registers(context) ((greg_t *)(context)->uc_mcontext.regs)
#define context_register(saved, number) ((saved)[number])
// The kernel's signal mask is one word, and it skips the rest of glibc's.
#define context_spare_words(context) ((u64 *)&(context)->uc_sigmask + 1)

// What slow_path_entry has pushed, and then the stub's frame. Changes to the first take effect when
// it returns, except those to the stack pointer and the registers that the stub has saved.
struct saved_registers {
    u64 registers[REGISTERS];
    u64 flags;
    u64 resume;
    u64 saved_by_stub[3];
    u64 after_site;
};

struct call {
    u64 number, argument[6];
};

struct cursor {
    u64 pc, sp, fp;
    bool exact; // the pc is no return address
    u64 link;   // 0 once a frame has been left
};

INLINE struct cursor cursor_of(u64 pc, const u64 *registers)
{
    return (struct cursor){pc, registers[STACK_POINTER], registers[FRAME_POINTER], true,
                           registers[LINK_REGISTER]};
}

INLINE struct cursor context_cursor(const greg_t *saved)
{
    return cursor_of(saved[CONTEXT_PC], (const u64 *)saved);
}

// Describes the caller of the function that says this. A frame record may lie anywhere in a frame.
#define FRAME                                                                                      \
    ((const u64[]){*(u64 *)__builtin_frame_address(0), (u64)__builtin_return_address(0),           \
                   (u64)__builtin_dwarf_cfa()})
INLINE u64 caller_fp(const u64 *frame) { return frame[0]; }
INLINE u64 caller_pc(const u64 *frame) { return frame[1]; }
INLINE u64 caller_sp(const u64 *frame) { return frame[2]; }
INLINE u64 caller_words(const u64 *frame) { return frame[2]; } // a walk reads none below this

INLINE struct call call_at_site(const struct saved_registers *regs)
{
    const u64 *x = regs->registers;
    return (struct call){(u32)x[CALL_NUMBER], {x[0], x[1], x[2], x[3], x[4], x[5]}};
}

// The result of a system call replaces this.
INLINE u64 replaced_by_result(const struct call *call) { return call->argument[0]; }

INLINE struct call context_call(const greg_t *x, u64 replaced)
{
    return (struct call){(u32)x[CALL_NUMBER], {replaced, x[1], x[2], x[3], x[4], x[5]}};
}

INLINE siginfo_t *signal_frame_info(const ucontext_t *context) { return (siginfo_t *)context - 1; }
INLINE u64 signal_frame_start(const ucontext_t *context) { return (u64)signal_frame_info(context); }
INLINE const ucontext_t *context_at_restorer(u64 sp) { return (void *)(sp + sizeof(siginfo_t)); }

// A frame record comes last, and the handler's first fp points at it. The records of wide vectors
// may push that further up.
INLINE u64 signal_frame_size(const ucontext_t *context)
{
    return (u64)(context + 1) + 2 * sizeof(u64) - signal_frame_start(context);
}
