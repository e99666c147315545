// Mapping and probing memory, time, locks and arenas, without libc.
#include <fcntl.h>
#include <linux/futex.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <time.h>

#include "base/sigmask.h"
#include "base/state.h"
#include "base/system.h"

long reset_memory(u64 address, u64 size, int protection)
{
    long result = map_memory(address, size, protection, RESERVED_MEMORY | MAP_FIXED);
    sys(madvise, address, size, MADV_DONTDUMP);
    return result;
}

long read_descriptor_path(long file, char *path, u64 size)
{
    char link[48];
    append_number(append_text(link, "/proc/self/fd/"), file, 10);
    return sys(readlinkat, AT_FDCWD, link, path, size);
}

// The kernel reads the new mask before it rejects the operation.
static bool faults(u64 address)
{
    return sys(rt_sigprocmask, -1, address, NULL, sizeof(u64)) == -EFAULT;
}

enum { ACCEPTS_TAGS = 1, AT_ONCE = 2, LATER = 4 };

bool kernel_checks_tags(void) { return sys(prctl, GET_TAG_CONTROL) & AT_ONCE; }

long set_tag_control(bool checks)
{
    long control = sys(prctl, GET_TAG_CONTROL);
    if (failed(control))
        return control;
    if (state_has(STATE_MTE))
        control = (control & ~(AT_ONCE | LATER)) | (checks ? AT_ONCE : 0);
    return sys(prctl, SET_TAG_CONTROL, control | ACCEPTS_TAGS);
}

static bool is_only_tag_wrong(u64 address)
{
    if (!HAS_MTE_ENGINE || !in_views(address) || !header || !state_has(STATE_MTE))
        return false;
    bool checked = kernel_checks_tags();
    set_tag_control(false);
    bool is_mapped = !faults(address);
    set_tag_control(checked);
    return is_mapped;
}

bool readable(u64 address, u64 size)
{
    if (address < PAGE || address + size < address)
        return false;
    for (u64 page = address & -PAGE; page < address + size; page += PAGE)
        if (faults(page) && !is_only_tag_wrong(page))
            return false;
    return true;
}

u64 monotonic_ns(void)
{
    struct timespec now = {0};
    sys(clock_gettime, CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

void print_error(const char *message)
{
    char line[256];
    char *end = append_text(append_text(append_text(line, "adidbg: "), message), "\n");
    sys(write, 2, line, end - line);
}

static struct stat first_stderr;

void note_stderr(void) { sys(fstat, 2, &first_stderr); }

// A daemon may have put a file of its own there, and a pipe without a reader would raise SIGPIPE.
void print_warning(const char *message)
{
    struct stat now;
    struct pollfd ready = {2, POLLOUT, 0};
    struct rlimit size;
    if (!sys(fstat, 2, &now) && now.st_dev == first_stderr.st_dev &&
        now.st_ino == first_stderr.st_ino &&
        sys(ppoll, &ready, 1, &(struct timespec){0}, NULL, 0) == 1 && ready.revents == POLLOUT &&
        !sys(getrlimit, RLIMIT_FSIZE, &size) &&
        (size.rlim_cur == RLIM_INFINITY || !S_ISREG(now.st_mode))) {
        print_error(message);
    }
}

enum { UNLOCKED, LOCKED, CONTENDED };

void lock(struct lock *lock)
{
    for (int state = LOCKED;; state = CONTENDED) {
        u64 mask = block_signals();
        if (compare_and_swap(&lock->word, UNLOCKED, state) ||
            exchange(&lock->word, CONTENDED) == UNLOCKED) {
            lock->signal_mask = mask;
            return;
        }
        set_signal_mask(mask); // the holder may be waiting for this thread to stop
        u32 is_child = !owns_state();
        fetch_add(&lock->waiting_children, is_child);
        sys(futex, &lock->word, FUTEX_WAIT_PRIVATE, CONTENDED);
        fetch_add(&lock->waiting_children, -is_child);
    }
}

void unlock(struct lock *lock)
{
    u64 mask = lock->signal_mask;
    if (exchange(&lock->word, UNLOCKED) == CONTENDED)
        sys(futex, &lock->word, FUTEX_WAKE_PRIVATE, INT32_MAX);
    set_signal_mask(mask);
}

void *arena_take(struct arena *arena, u64 size)
{
    u64 start;
    do {
        start = load_acquire(&arena->used);
        if (size > arena->size - start)
            return NULL;
    } while (!compare_and_swap(&arena->used, start, start + size));

    // Threads may commit the same pages twice, which does no harm.
    for (u64 have; (have = load_acquire(&arena->committed)) < start + size;) {
        u64 want = min(round_up(start + size + have / 8, 256 * KIB), arena->size);
        if (failed(sys(mprotect, STATE + arena->at + have, want - have, READ_WRITE)))
            return NULL;
        sys(madvise, STATE + arena->at + have, want - have, MADV_DODUMP);
        compare_and_swap(&arena->committed, have, want);
    }
    return (void *)(STATE + arena->at + start);
}
