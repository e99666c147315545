// Integer types, attributes, atomics and arithmetic.
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "abi.h"
#include "arch/supported.h"

#pragma GCC visibility push(hidden)

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;

#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define FLAT __attribute__((noinline, flatten)) // takes in all that is not NOINLINE or COLD
#define COLD __attribute__((cold, noinline))
#define HIDDEN __attribute__((visibility("hidden"))) // for symbols that the linker defines
#define EXPORTED __attribute__((visibility("default")))
#define BREAKPOINT __attribute__((noipa)) // an empty function whose calls and arguments stay
#define CALLED_FROM_ASSEMBLY __attribute__((used))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

// See "Memory order" in docs/architecture.md. The __sync forms are full barriers, where a plain
// load could pass an __atomic one. A load that only acquired could pass an `exchange`.
#define load_acquire(place) __atomic_load_n(place, __ATOMIC_SEQ_CST)
#define store_release(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
#define fetch_add(place, value) __sync_fetch_and_add(place, value)
#define fetch_or(place, value) __sync_fetch_and_or(place, value)
#define and_fetch(place, value) __sync_and_and_fetch(place, value)
#define exchange(place, value) __atomic_exchange_n(place, value, __ATOMIC_SEQ_CST)
#define compare_and_swap(place, old, value) __sync_bool_compare_and_swap(place, old, value)
#define acquire_fence() __atomic_thread_fence(__ATOMIC_ACQUIRE)
#define release_fence() __atomic_thread_fence(__ATOMIC_RELEASE)
#define compiler_fence() __atomic_signal_fence(__ATOMIC_SEQ_CST)

#define STATUS_FAILED 125 // the exit status for a failure of adidbg's own

#define KIB (1UL << 10)
#define MIB (1UL << 20)
#define GIB (1UL << 30)
#define LEAST_PAGE (4 * KIB)
#if HAS_ONE_PAGE_SIZE
#define PAGE LEAST_PAGE
#else
#define PAGE (1UL << page_shift)
#endif
#define PATH_SIZE 4096
#define HUGE_PAGE (2 * MIB)
#define MILLISECOND 1000000UL // in nanoseconds
#define SECOND (1000 * MILLISECOND)

// From the auxiliary vector.
extern u8 page_shift;
extern u64 capabilities[2];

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
