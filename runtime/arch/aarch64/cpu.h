// What takes inline assembly or an intrinsic, and the numbers that differ between processors.
#pragma once

#include "arch/aarch64/entry.h"
#include "arch/aarch64/frames.h"

#define USER_ADDRESS_LIMIT (1UL << 48)
#define SECCOMP_ARCH AUDIT_ARCH_AARCH64
#define STATIC_TLS_RELOCATION R_AARCH64_TLS_TPREL

// Calls that only older architectures have. No program can give these numbers, which exceed a u32.
#define SYS_fork (1UL << 32)
#define SYS_vfork (2UL << 32)
#define SYS_poll (3UL << 32)
#define SYS_epoll_wait (4UL << 32)

enum { DWARF_FP = 29, DWARF_SP = 31, DWARF_PC = 30 };
enum { CLONE_TLS_ARGUMENT = 3, CLONE_CHILD_TID_ARGUMENT = 4 };
enum { CAPABILITY_SVE = 1 << 22 };                           // in AT_HWCAP
enum { CAPABILITY_BTI = 1 << 17, CAPABILITY_MTE = 1 << 18 }; // in AT_HWCAP2
enum { GUARDED_BY_BTI = 0x10, TAGGED_BY_MTE = 0x20 };        // PROT_BTI, PROT_MTE

_Static_assert(sizeof(struct saved_registers) == SAVED_SIZE + STUB_FRAME &&
                   STUB_FRAME_SIZE == STUB_FRAME && NUMBERED_ENTRIES >= INTERCEPTOR_MEMBERS &&
                   SIGNAL_CONTEXT == sizeof(siginfo_t) &&
                   SIGNAL_REGISTERS == SIGNAL_CONTEXT + offsetof(ucontext_t, uc_mcontext.regs) &&
                   SIGNAL_SP == SIGNAL_CONTEXT + offsetof(ucontext_t, uc_mcontext.sp) &&
                   SIGNAL_VECTORS ==
                       SIGNAL_CONTEXT + offsetof(ucontext_t, uc_mcontext.__reserved) + 16,
               "frames.h has these numbers");

// A bit for each byte of a vector comparison's result.
#define true_bytes(compared)                                                                       \
    ({                                                                                             \
        typedef u64 halves __attribute__((vector_size(16)));                                       \
        halves bits = (halves)(compared)&0x8040201008040201;                                       \
        (u32)(bits[0] * 0x0101010101010101 >> 56 | bits[1] * 0x0101010101010101 >> 56 << 8);       \
    })

INLINE u64 without_top_byte(u64 address) { return address << 8 >> 8; }

#define IN_REGISTERS(number, a, b, c, d, e, f)                                                     \
    register u64 x0 __asm__("x0") = a, x1 __asm__("x1") = b, x2 __asm__("x2") = c;                 \
    register u64 x3 __asm__("x3") = d, x4 __asm__("x4") = e, x5 __asm__("x5") = f;                 \
    register u64 x8 __asm__("x8") = number

INLINE long system_call(long number, u64 a, u64 b, u64 c, u64 d, u64 e, u64 f)
{
    IN_REGISTERS(number, a, b, c, d, e, f);
    __asm__ volatile("svc #0"
                     : "+r"(x0)
                     : "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5), "r"(x8)
                     : "memory");
    return x0;
}

// The runtime's own calls carry a mark in bits that the kernel ignores, by which seccomp.c lets
// them through the program's filters: as the sixth argument, or in mmap's descriptor's upper half.
#define OWN_CALL_MARK 0x41444921

// An address at which the kernel is to map something may have no tag.
INLINE long own_system_call(long number, u64 a, u64 b, u64 c, u64 d, u64 e, u64 f)
{
    u64 mark = (u64)OWN_CALL_MARK << 32;
    u64 first = number == SYS_mmap || number == SYS_mremap ? without_top_byte(a) : a;
    u64 fifth = number == SYS_mmap ? mark | (u32)e : number == SYS_mremap ? without_top_byte(e) : e;
    u64 sixth = number == SYS_mmap ? f : mark | number;
    IN_REGISTERS(number, first, b, c, d, fifth, sixth);
    // Left in a register, the mark could end up in a call of the program's.
    __asm__ volatile("svc #0; mov x4, xzr; mov x5, xzr"
                     : "+r"(x0), "+r"(x4), "+r"(x5)
                     : "r"(x1), "r"(x2), "r"(x3), "r"(x8)
                     : "memory");
    return x0;
}

// glibc's description of the thread lies just below this.
INLINE u64 own_control_block(void)
{
    u64 address;
    __asm__("mrs %0, tpidr_el0" : "=r"(address));
    return address;
}

// If the read faults, resume_after_stack_read makes the result 0, which ends a walk.
INLINE u64 stack_word(u64 address)
{
    register u64 word __asm__("x0");
    __asm__ volatile("1: ldr %0, %1\n"
                     "   .pushsection stack_reads, \"a\"\n"
                     "   .balign 4\n"
                     "   .long 1b - ., 4\n"
                     "   .popsection"
                     : "=r"(word)
                     : "Q"(*(const u64 *)address));
    return word;
}

#define stack_word_times(address, factor) (stack_word((u64)(address)) * (factor))
#define keep_in_order(sum) ((void)0)

// A return address may be signed. `xpaclri` does nothing on a processor that cannot sign.
INLINE u64 plain_return_address(u64 address)
{
    register u64 link __asm__("x30") = address;
    __asm__("hint #7" : "+r"(link));
    return link;
}

// Only where there is pointer authentication.
INLINE u64 plain_data_address(u64 address)
{
    register u64 x0 __asm__("x0") = address;
    __asm__(".inst 0xdac147e0" : "+r"(x0)); // xpacd x0
    return x0;
}

INLINE struct cursor here(void)
{
    struct cursor cursor = {.exact = true};
    __asm__ volatile("adr %0, .; mov %1, sp; mov %2, x29; mov %3, x30"
                     : "=&r"(cursor.pc), "=&r"(cursor.sp), "=&r"(cursor.fp), "=&r"(cursor.link)
                     :
                     : "x30");
    return cursor;
}

// After code has been written, and before any thread runs it.
INLINE void flush_code(u64 address, u64 size)
{
    enum { DATA_NEEDS_NO_CLEANING = 1 << 28, CODE_NEEDS_NO_INVALIDATING = 1 << 29 };
    static u64 cache_type; // reading it may trap to the kernel
    u64 type = __atomic_load_n(&cache_type, __ATOMIC_RELAXED);
    if (!type) {
        __asm__ volatile("mrs %0, ctr_el0" : "=r"(type));
        __atomic_store_n(&cache_type, type, __ATOMIC_RELAXED);
    }
    u64 data_line = 4 << (type >> 16 & 15), code_line = 4 << (type & 15), end = address + size;
    for (u64 at = address & -data_line; !(type & DATA_NEEDS_NO_CLEANING) && at < end;
         at += data_line)
        __asm__ volatile("dc cvau, %0" : : "r"(at) : "memory");
    __asm__ volatile("dsb ish" : : : "memory");
    for (u64 at = address & -code_line; !(type & CODE_NEEDS_NO_INVALIDATING) && at < end;
         at += code_line)
        __asm__ volatile("ic ivau, %0" : : "r"(at) : "memory");
    __asm__ volatile("dsb ish; isb" : : : "memory");
}

// The bytes that `dc zva` clears.
INLINE u64 zeroed_block_size(void)
{
    u64 description;
    __asm__("mrs %0, dczid_el0" : "=r"(description));
    return 4 << (description & 15);
}

// The rest of this file needs MTE. Its instructions are given as numbers, for older assemblers.
#define GRANULE 16

// Gives each granule of the range the tag of its address.
INLINE void store_tags(u64 address, u64 size)
{
    register u64 x0 __asm__("x0") = address;
    for (; size >= 2 * GRANULE; size -= 2 * GRANULE)
        __asm__ volatile(".inst 0xd9a02400" : "+r"(x0) : : "memory"); // st2g x0, [x0], #32
    if (size)
        __asm__ volatile(".inst 0xd9200800" : : "r"(x0) : "memory"); // stg x0, [x0]
}

// For this thread, and not for its signal handlers. Gives what restore_tag_checks needs.
INLINE u64 suspend_tag_checks(void)
{
    u64 before;
    __asm__ volatile("mrs %0, s3_3_c4_c2_7; .inst 0xd503419f" : "=r"(before) : : "memory");
    return before;
}

INLINE void restore_tag_checks(u64 before)
{
    __asm__ volatile("msr s3_3_c4_c2_7, %0" : : "r"(before) : "memory");
}

INLINE __attribute__((noreturn)) void return_from_signal(ucontext_t *context)
{
    __asm__ volatile("mov sp, %0; mov x8, %1; svc #0"
                     :
                     : "r"(signal_frame_start(context)), "i"(SYS_rt_sigreturn)
                     : "x8", "memory");
    __builtin_unreachable();
}
