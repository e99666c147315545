// Keeps the program's own use of its address space working beside ours.
#include <sys/resource.h>

#include "pools.h"

static bool overlaps(u64 address, u64 size, u64 start, u64 end)
{
    return address < end && address + size > start;
}

static void on_mmap(struct trap *trap, struct call *call)
{
    u64 address = call->argument[0], size = call->argument[1];
    bool fixed = call->argument[3] & (MAP_FIXED | MAP_FIXED_NOREPLACE);
    if (fixed && header->table == TABLE &&
        overlaps(address, size, TABLE + PAGE, TABLE + TABLE_SIZE) && address >= TABLE + PAGE) {
        notify_once(NOTICE_TABLE_DISPLACED, address);
        lock(&heap_lock);
        move_table_away();
        unlock(&heap_lock);
    }
    // Inline checks suspect every address just above the views, so decline a mere wish for one.
    if (!fixed && overlaps(address, size, 2 * VIEWS, 3 * VIEWS)) {
        call->argument[0] = 0;
        skip_system_call(trap, perform(call));
    }
}

// Pages that the program has aligned by hand inside a small block are shared memory.
static void on_slab_pages(struct trap *trap, struct call *call)
{
    u64 *a = call->argument;
    if (call->number == SYS_madvise && ((int)a[2] == MADV_DONTNEED || (int)a[2] == MADV_FREE)) {
        if (a[0] % PAGE == 0) // shared pages would keep their contents
            fill_bytes((void *)stamp(offset_of(a[0]), 0), 0, min(round_up(a[1], PAGE), SLAB_LIMIT));
        skip_system_call(trap, a[0] % PAGE ? -EINVAL : 0);
    } else if (call->number == SYS_mprotect) {
        long failure = perform(call);
        lock(&heap_lock);
        if (!failure)
            note_protection(a[0], round_up(a[1], PAGE), a[2]);
        unlock(&heap_lock);
        skip_system_call(trap, failure);
    }
}

void on_mapping_call(struct trap *trap, struct call *call)
{
    u64 *a = call->argument;
    if (call->number == SYS_mlockall) {
        // Otherwise the kernel would fill in every view.
        a[0] |= a[0] & (MCL_CURRENT | MCL_FUTURE) ? MCL_ONFAULT : 0;
        skip_system_call(trap, perform(call));
        return;
    }
    if (header->pool_blocks && on_pool_mapping(trap, call))
        return;
    struct slab *slab = in_views(a[0]) ? slab_at(offset_of(a[0])) : NULL;
    if (slab && slab->span.flags & SPAN_LARGE)
        large_tampered(a[0], a[1]);
    else if (slab)
        on_slab_pages(trap, call);
    else if (call->number == SYS_mmap)
        on_mmap(trap, call);
}

// The limit on address space that the kernel has is the program's plus our reservation. The heap
// lies inside that, so it has to keep to the program's limit by itself.
static u64 for_kernel(u64 limit)
{
    return limit >= RLIM_INFINITY - RESERVATION ? RLIM_INFINITY : limit + RESERVATION;
}
static u64 for_program(u64 limit)
{
    return limit == RLIM_INFINITY || limit < RESERVATION ? limit : limit - RESERVATION;
}

void read_address_limit(void)
{
    struct rlimit limit;
    if (!sys(prlimit64, 0, RLIMIT_AS, NULL, &limit))
        heap_allowance = for_program(limit.rlim_cur);
}

void on_limit_call(struct trap *trap, struct call *call)
{
    u64 *a = call->argument;
    bool by_pid = call->number == SYS_prlimit64;
    u64 wanted = by_pid ? a[2] : call->number == SYS_setrlimit ? a[1] : 0;
    struct rlimit raised, *previous = (void *)(by_pid                          ? a[3]
                                               : call->number == SYS_getrlimit ? a[1]
                                                                               : 0);
    if ((int)a[by_pid] != RLIMIT_AS || (by_pid && (int)a[0] && (int)a[0] != sys(getpid)) ||
        (wanted && !readable(wanted, sizeof raised))) {
        return;
    }
    if (wanted) {
        const struct rlimit *limit = (const void *)wanted;
        raised = (struct rlimit){for_kernel(limit->rlim_cur), for_kernel(limit->rlim_max)};
    }
    long failure = sys(prlimit64, 0, RLIMIT_AS, wanted ? &raised : NULL, previous);
    if (!failure && previous)
        *previous =
            (struct rlimit){for_program(previous->rlim_cur), for_program(previous->rlim_max)};
    if (sys(getpid) == header->pid)
        read_address_limit();
    skip_system_call(trap, failure);
}
