// System calls, and what is built on them: mapping and probing memory, time, locks and arenas.
#pragma once

#include "arch/arch.h"
#include "base/string.h"

#define SYS_PADDED(number, a, b, c, d, e, f, ...)                                                  \
    own_system_call(number, (u64)(a), (u64)(b), (u64)(c), (u64)(d), (u64)(e), (u64)(f))
// sys(name, arguments...) gives the kernel's result: -errno on failure.
#define sys(name, ...) SYS_PADDED(SYS_##name, ##__VA_ARGS__, 0, 0, 0, 0, 0, 0, 0)

INLINE bool failed(long result) { return (u64)result > -4096UL; }

// Newer than some of the headers that we build against. C lets a macro be defined twice alike.
#define MADV_DONTNEED_LOCKED 24
#define MADV_GUARD_INSTALL 102
#define MADV_GUARD_REMOVE 103
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#define MADV_COLLAPSE 25
#define MREMAP_DONTUNMAP 4
enum { SET_TAG_CONTROL = 55, GET_TAG_CONTROL }; // PR_SET_TAGGED_ADDR_CTRL and its converse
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

// As the program's own call, to which its seccomp filters apply.
INLINE long perform(const struct call *call)
{
    const u64 *a = call->argument;
    return system_call(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

long reset_memory(u64 address, u64 size, int protection); // reserved again: zeros, not in cores

long read_descriptor_path(long file, char *path, u64 size); // as readlink does
bool readable(u64 address, u64 size);
// Where versions are in the top byte: has the kernel accept them from this thread, and from those
// that it starts. `checks` matters only to the MTE engine. Gives 0 or -errno.
long set_tag_control(bool checks);
bool kernel_checks_tags(void);
u64 monotonic_ns(void);
void print_error(const char *message); // on stderr: the last resort
void note_stderr(void);
void print_warning(const char *message); // only where that cannot harm a correct program

// Signals are blocked while a lock is held, so that no handler can deadlock on it and no thread is
// stopped for a fork while it holds one. They are for rare paths only: each costs two system calls.
// threads/stop_world.h gives the order in which they are taken.
struct lock {
    int word;
    u32 waiting_children; // of vfork, whose parents cannot stop until these go on
    u64 signal_mask;
};
void lock(struct lock *lock);
void unlock(struct lock *lock);

// Reserved addresses that become zeroed memory as they are taken. Lock-free; nothing goes back.
struct arena {
    u64 at; // from the start of the state
    u64 size, used, committed;
};
void *arena_take(struct arena *arena, u64 size); // NULL when it is full
