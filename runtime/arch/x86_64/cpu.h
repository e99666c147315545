// What takes inline assembly or an intrinsic, and the numbers that differ between processors.
#pragma once

#include "arch/x86_64/registers.h"

#define USER_ADDRESS_LIMIT (1UL << 47)
#define SECCOMP_ARCH AUDIT_ARCH_X86_64
#define STATIC_TLS_RELOCATION R_X86_64_TPOFF64

enum { DWARF_FP = 6, DWARF_SP = 7, DWARF_PC = 16 };
enum { CLONE_CHILD_TID_ARGUMENT = 3, CLONE_TLS_ARGUMENT = 4 };

// A bit for each byte of a vector comparison's result.
#define true_bytes(compared) ((u32)__builtin_ia32_pmovmskb128(compared))

INLINE long system_call(long number, u64 a, u64 b, u64 c, u64 d, u64 e, u64 f)
{
    register u64 r10 __asm__("r10") = d, r8 __asm__("r8") = e, r9 __asm__("r9") = f;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}

// The runtime's own calls carry a mark in bits that the kernel ignores, by which seccomp.c lets
// them through the program's filters: as the sixth argument, or in mmap's descriptor's upper half.
#define OWN_CALL_MARK 0x41444921

INLINE long own_system_call(long number, u64 a, u64 b, u64 c, u64 d, u64 e, u64 f)
{
    u64 mark = (u64)OWN_CALL_MARK << 32;
    register u64 r10 __asm__("r10") = d;
    register u64 r8 __asm__("r8") = number == SYS_mmap ? mark | (u32)e : e;
    register u64 r9 __asm__("r9") = number == SYS_mmap ? f : mark | number;
    // Left in a register, the mark could end up in a call of the program's.
    __asm__ volatile("syscall; xor %%r8d, %%r8d; xor %%r9d, %%r9d"
                     : "+a"(number), "+r"(r8), "+r"(r9)
                     : "D"(a), "S"(b), "d"(c), "r"(r10)
                     : "rcx", "r11", "cc", "memory");
    return number;
}

INLINE void copy_bytes(void *to, const void *from, u64 size)
{
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
}

INLINE void fill_bytes(void *to, u8 value, u64 size)
{
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(size) : "a"(value) : "memory");
}

INLINE u64 own_control_block(void)
{
    u64 address;
    __asm__("mov %%fs:0, %0" : "=r"(address));
    return address;
}

// If the read faults, resume_after_stack_read makes the result 0, which ends a walk.
#define STACK_READ(instruction)                                                                    \
    "1: " instruction "\n"                                                                         \
    "2: .pushsection stack_reads, \"a\"\n"                                                         \
    "   .balign 4\n"                                                                               \
    "   .long 1b - ., 2b - 1b\n"                                                                   \
    "   .popsection"

INLINE u64 stack_word(u64 address)
{
    u64 word;
    __asm__ volatile(STACK_READ("mov %1, %0") : "=a"(word) : "m"(*(const u64 *)address));
    return word;
}

// In one instruction. The factor must be a constant.
#define stack_word_times(address, factor)                                                          \
    ({                                                                                             \
        u64 product;                                                                               \
        __asm__ volatile(STACK_READ("imul %2, %1, %0")                                             \
                         : "=a"(product)                                                           \
                         : "m"(*(const u64 *)(address)), "i"(factor)                               \
                         : "cc");                                                                  \
        product;                                                                                   \
    })

// Stops the compiler from regrouping a sum, which would take a register for each term.
#define keep_in_order(sum) ({ __asm__("" : "+r"(sum)); })

INLINE u64 plain_return_address(u64 address) { return address; }
INLINE void flush_code(u64 address, u64 size) { (void)address, (void)size; }
INLINE u64 suspend_tag_checks(void) { return 0; }
INLINE void restore_tag_checks(u64 before) { (void)before; }

INLINE struct cursor here(void)
{
    struct cursor cursor = {.exact = true};
    __asm__ volatile("lea 0(%%rip), %%rax; mov %%rsp, %%rcx; mov %%rbp, %%rdx"
                     : "=a"(cursor.pc), "=c"(cursor.sp), "=d"(cursor.fp));
    return cursor;
}

INLINE bool has_wide_vectors(void)
{
    enum { OSXSAVE = 1 << 27, AVX = 1 << 28, SSE_AND_AVX_STATE = 6 };
    u32 leaf = 1, features, enabled = 0;
    __asm__("cpuid" : "+a"(leaf), "=c"(features) : : "ebx", "edx");
    if (features & OSXSAVE && features & AVX)
        __asm__("xgetbv" : "=a"(enabled) : "c"(0) : "edx");
    return (enabled & SSE_AND_AVX_STATE) == SSE_AND_AVX_STATE;
}

// The first 16, with 32 bytes for each. Without AVX, the second half of each is left as it is.
static NOINLINE __attribute__((unused)) void read_all_vectors(u8 *bytes)
{
    static u8 width;
    width = width ?: has_wide_vectors() ? 32 : 16;
#define EACH_VECTOR(code) ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15\n" code "\n.endr"
    if (width == 32)
        __asm__ volatile(EACH_VECTOR("vmovdqu %%ymm\\n, 32 * \\n(%0)") : : "r"(bytes) : "memory");
    else
        __asm__ volatile(EACH_VECTOR("movups %%xmm\\n, 32 * \\n(%0)") : : "r"(bytes) : "memory");
}

INLINE bool has_shadow_stack(void)
{
    u64 pointer = 0;
    __asm__ volatile("rdsspq %0" : "+r"(pointer)); // a nop without one, on any processor
    return pointer;
}

INLINE bool enables_shadow_stack(const struct call *call)
{
    enum { ENABLE = 0x5001, FEATURE = 1 }; // ARCH_SHSTK_ENABLE, ARCH_SHSTK_SHSTK
    return call->number == SYS_arch_prctl && (int)call->argument[0] == ENABLE &&
           call->argument[1] == FEATURE;
}

enum { SET_GS_BASE = 0x1001, GET_GS_BASE = 0x1004 }; // ARCH_SET_GS, ARCH_GET_GS

INLINE bool sets_gs_base(const struct call *call)
{
    return call->number == SYS_arch_prctl && (int)call->argument[0] == SET_GS_BASE;
}

INLINE __attribute__((noreturn)) void return_from_signal(ucontext_t *context)
{
    __asm__ volatile("mov %0, %%rsp; syscall" : : "r"(context), "a"(SYS_rt_sigreturn) : "memory");
    __builtin_unreachable();
}
