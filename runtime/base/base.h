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
#define SYS_PADDED(number, a, b, c, d, e, f, ...)                                                  \
    own_system_call(number, (u64)(a), (u64)(b), (u64)(c), (u64)(d), (u64)(e), (u64)(f))
// sys(name, arguments...) gives the kernel's result: -errno on failure.
#define sys(name, ...) SYS_PADDED(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)

INLINE bool failed(long result) { return (u64)result > -4096UL; }

// Newer than some of the headers that we build against.
#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif
#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif
#ifndef MREMAP_DONTUNMAP
#define MREMAP_DONTUNMAP 4
#endif
#ifndef SYS_clone3
#define SYS_clone3 435
#endif
#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 441
#endif

#define READ_WRITE (PROT_READ | PROT_WRITE)
#define PRIVATE_MEMORY (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
// For the runtime's reserved addresses. The kernel counts memory that may grow down as stack, and
// so leaves it out of `ulimit -d`. It grows only into a hole just below it, which holes.c prevents.
#define RESERVED_MEMORY (PRIVATE_MEMORY | MAP_GROWSDOWN)
#define SHARED_MEMORY (MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE)

INLINE long map_memory(u64 address, u64 size, int protection, int flags)
{
    return sys(mmap, address, size, protection, flags, -1);
}

INLINE void copy_bytes(void *to, const void *from, u64 size)
{
    __asm__ volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(size) : : "memory");
}

INLINE void fill_bytes(void *to, u8 value, u64 size)
{
    __asm__ volatile("rep stosb" : "+D"(to), "+c"(size) : "a"(value) : "memory");
}

// string.c
u64 text_length(const char *text);
bool same_bytes(const void *a, const void *b, u64 size);
bool same_text(const char *a, const char *b);
const char *after_prefix(const char *text, const char *prefix); // NULL if it has no such prefix
char *append_text(char *end, const char *text);                 // both end the text with a NUL,
char *append_number(char *end, u64 value, u32 radix);           // and return its address
u64 sum_of_words(const void *data, u64 size);                   // as if padded with zeros

// system.c
bool readable(u64 address, u64 size);
u64 monotonic_ns(void);
void print_error(const char *message); // on stderr: the last resort

// Signals are blocked while a lock is held, so that no handler can deadlock on it and no thread is
// stopped for a fork with one in hand. They are for rare paths only: each costs two system calls.
struct lock {
    int word;
    u64 signal_mask;
};
void lock(struct lock *lock);
void unlock(struct lock *lock);

// Reserved addresses that become zeroed memory as they are taken. Lock-free; nothing goes back.
struct arena {
    u64 start, size, used, committed;
};
void *arena_take(struct arena *arena, u64 size); // NULL when it is full
