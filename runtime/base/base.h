// What a freestanding runtime needs in place of libc: integers, system calls, copying, locks.
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "abi.h"

#pragma GCC visibility push(hidden)

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;

#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define FLAT __attribute__((noinline, flatten)) // takes in all that is not NOINLINE or COLD
#define COLD __attribute__((cold, noinline))
#define EXPORTED __attribute__((visibility("default")))
#define CALLED_FROM_ASSEMBLY __attribute__((used))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

#define load_acquire(place) __atomic_load_n(place, __ATOMIC_ACQUIRE)
#define store_release(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
#define fetch_add(place, value) __atomic_fetch_add(place, value, __ATOMIC_SEQ_CST)
#define fetch_or(place, value) __atomic_fetch_or(place, value, __ATOMIC_SEQ_CST)
#define exchange(place, value) __atomic_exchange_n(place, value, __ATOMIC_SEQ_CST)
#define compare_and_swap(place, old, value) __sync_bool_compare_and_swap(place, old, value)
#define compiler_fence() __atomic_signal_fence(__ATOMIC_SEQ_CST)

#define STATUS_FAILED 125 // the exit status for a failure of adidbg's own

#define KIB (1UL << 10)
#define MIB (1UL << 20)
#define GIB (1UL << 30)
#define PAGE (4 * KIB)
#define HUGE_PAGE (2 * MIB)
#define MILLISECOND 1000000UL // in nanoseconds
#define SECOND (1000 * MILLISECOND)

INLINE u64 min(u64 a, u64 b) { return a < b ? a : b; }
INLINE u64 max(u64 a, u64 b) { return a > b ? a : b; }
INLINE u64 round_up(u64 value, u64 power_of_two)
{
    return (value + power_of_two - 1) & -power_of_two;
}
INLINE u32 log2_up(u64 value) { return value <= 1 ? 0 : 64 - __builtin_clzl(value - 1); }
INLINE u32 count_bits(u64 word)
{
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    return ((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56;
}
INLINE u64 scramble(u64 value) { return value * 0x9e3779b97f4a7c15; }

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
