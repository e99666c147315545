// Lets every view reach a pool's pages, so that its pointers can be stamped.
//
// A private page is copied into shared memory, which is then mapped in the views and in its own
// place. A page that is shared already is only mapped again. Small blocks from malloc need neither.
// Afterwards the program's calls on such pages must do what they would have done.
#include "pools/pools.h"

// A page's state is one of these, with its protection or an UNTAGGED reason in the low bits.
enum { UNTOUCHED = 0, COPIED = 0x10, ALIASED = 0x20, FORKED = 0x30, REFUSED = 0x40, KIND = 0xf0 };

#define ISLAND_LIMIT 1024 // runs of adopted pages; each takes a mapping in every view

struct pool_granule *pool_granules[HEAP_LIMIT / REGION];
static long islands;

INLINE struct pool_region *regions(void) { return (struct pool_region *)header->pool_regions; }

static u8 page_state(u64 offset)
{
    struct pool_granule *granule = granule_at(offset);
    return granule ? granule->pages[offset % REGION / PAGE] : UNTOUCHED;
}
INLINE bool in_every_view(u8 state) { return state && (state & KIND) != REFUSED; }
bool shared_with_others(u64 offset) { return (page_state(offset) & KIND) == FORKED; }

// The range lies in one granule.
static void set_pages(u64 offset, u64 size, u8 state)
{
    int joins = in_every_view(page_state(offset - PAGE)) + in_every_view(page_state(offset + size));
    islands += (in_every_view(state) - in_every_view(page_state(offset))) * (1 - joins);
    fill_bytes(&granule_at(offset)->pages[offset % REGION / PAGE], state, size / PAGE);
}

// Where the run of pages in the same state ends, at `limit` or with its granule.
static u64 run_end(u64 offset, u64 limit)
{
    u64 end = offset + PAGE;
    limit = min(limit, (offset | (REGION - 1)) + 1);
    while (end < limit && page_state(end) == page_state(offset))
        end += PAGE;
    return end;
}
#define EACH_RUN(at, end, from, to)                                                                \
    for (u64 at = (from), end; at < (to) && (end = run_end(at, to)); at = end)

u64 pool_offset(u64 address)
{
    if (in_views(address))
        return offset_of(address) < HEAP_LIMIT ? offset_of(address) : NOWHERE;
    for (u64 i = load_acquire(&header->pool_region_count); i--;)
        if (address - regions()[i].address < REGION)
            return regions()[i].offset + address % REGION;
    return NOWHERE;
}

// No block has the offsets past HEAP_LIMIT, so each granule has three rooms there.
enum room { NOTES = 1, STORE, OTHER_STORE };
INLINE u64 room_for(u64 offset, enum room room)
{
    return stamp(room * HEAP_LIMIT + (offset & -REGION), 1);
}

static struct pool_granule *make_granule(u64 offset)
{
    struct pool_granule *granule = granule_at(offset);
    if (granule)
        return granule;
    long memory = map_memory(room_for(offset, NOTES), sizeof *granule, READ_WRITE,
                             RESERVED_MEMORY | MAP_FIXED);
    if (failed(memory))
        return NULL;
    sys(madvise, memory, sizeof *granule, MADV_DONTDUMP);
    granule = (struct pool_granule *)memory;
    granule->offset = offset & -REGION;
    store_release(&pool_granules[offset / REGION], granule);
    return granule;
}

// An offset keeps the address's low 36 bits. If the heap or another pool has it, then the low 32.
static void add_region(u64 address)
{
    if (!header->pool_regions)
        header->pool_regions =
            (u64)arena_take(&spare_arena, COUNT_OF(pool_granules) * sizeof(struct pool_region));
    u64 below = pool_offset(address - REGION), above = pool_offset(address + REGION);
    u64 wanted = below != NOWHERE ? below + REGION : above != NOWHERE ? above - REGION : address;
    for (u64 step = 0; header->pool_regions && step < HEAP_LIMIT; step += 4 * GIB) {
        u64 offset = (wanted - step) % HEAP_LIMIT;
        struct pool_granule *granule = claim_for_pool(offset) ? make_granule(offset) : NULL;
        if (granule) {
            granule->address = address;
            granule->is_region = true;
            regions()[header->pool_region_count] = (struct pool_region){address, offset};
            store_release(&header->pool_region_count, header->pool_region_count + 1);
            return;
        }
    }
}

// Pages of zeros are left out, since most of a new pool has never been touched.
static void copy_pages(u64 to, u64 from, u64 size)
{
    for (u64 at = 0; at < size; at += PAGE) {
        const u64 *word = (const u64 *)(from + at), *end = word + PAGE / sizeof *word;
        while (word < end && !*word)
            word++;
        if (word < end)
            copy_bytes((void *)(to + at), (void *)(from + at), PAGE);
    }
}

static u64 new_store(const struct pool_granule *granule)
{
    bool taken = granule->store == room_for(granule->offset, STORE);
    long store = map_memory(room_for(granule->offset, taken ? OTHER_STORE : STORE), REGION,
                            READ_WRITE, SHARED_MEMORY | MAP_FIXED);
    return failed(store) || sys(madvise, store, REGION, MADV_DONTDUMP) ? 0 : store;
}

static bool alias(u64 source, u64 size, u64 place)
{
    return !failed(sys(mremap, source, 0, size, MREMAP_MAYMOVE | MREMAP_FIXED, place));
}

// The page's own place comes last, so that a failure leaves the program as it was.
static bool alias_everywhere(u64 source, u64 offset, u64 size, u64 home, int protection)
{
    for (u32 version = 0; version < 16; version++) {
        u64 view = stamp(offset, version);
        if (view != home && !alias(source, size, view))
            return false;
        sys(madvise, view, size, version ? MADV_DONTDUMP : MADV_DODUMP);
        if (protection & PROT_EXEC)
            sys(mprotect, view, size, protection);
    }
    if (source == home)
        return true;
    if (!alias(source, size, home))
        return false;
    sys(madvise, home, size, MADV_DODUMP);
    return protection == READ_WRITE || !sys(mprotect, home, size, protection);
}

// Where the program had the page before it was a pool's.
static u64 home_of(u64 offset)
{
    struct pool_granule *granule = granule_at(offset);
    u64 start;
    return granule->is_region ? granule->address + offset % REGION
                              : stamp(offset, SLOT_VERSION(malloc_block_at(offset, &start)));
}

static void adopt(u64 offset)
{
    struct pool_granule *granule = granule_at(offset);
    struct mapping window;
    u64 page = home_of(offset), stack = (u64)__builtin_frame_address(0);
    u32 reason = state_has(STATE_GUARD) ? UNTAGGED_GUARD_ENGINE : find_mapping(page, &window);
    if (!reason) {
        narrow_window(&window, page);
        if (stack >= window.start && stack < window.end + PAGE)
            reason = UNTAGGED_ON_STACK;
        else if (islands >= ISLAND_LIMIT ||
                 !(granule->store = granule->store ?: new_store(granule)))
            reason = UNTAGGED_NO_ROOM;
    }
    if (reason) {
        set_pages(offset, PAGE, REFUSED | reason);
        return;
    }
    u64 first = offset, end = run_end(offset, offset + (window.end - page));
    while (offset - first < page - window.start && !page_state(first - PAGE))
        first -= PAGE;
    u64 home = page - (offset - first), size = end - first;
    u64 source = window.shared ? home : granule->store + first % REGION;
    // Another thread's write between the copy and the new mapping would be lost.
    bool done = window.shared || stop_other_threads();
    if (done && !window.shared)
        copy_pages(source, home, size);
    done = done && alias_everywhere(source, first, size, home, window.protection);
    resume_other_threads();
    set_pages(first, size,
              done ? (window.shared ? ALIASED : COPIED) | window.protection
                   : REFUSED | UNTAGGED_NO_ROOM);
    if (!granule->is_region)
        large_tampered(home, size);
}

// Its offset, if all of it has granules and their offsets follow one another.
static u64 range_offset(u64 address, u64 size)
{
    u64 offset = pool_offset(address);
    for (u64 at = address; at < address + size; at = (at | (REGION - 1)) + 1)
        if (!granule_at(pool_offset(at)) || pool_offset(at) != offset + (at - address))
            return NOWHERE;
    return offset;
}

// The reason not to stamp it, 0 if there is none, or -1 while some pages are untouched.
static int readiness(u64 offset, u64 size)
{
    struct slab *slab = slab_at(offset);
    if (state_has(STATE_GUARD))
        return UNTAGGED_GUARD_ENGINE;
    int reason = 0;
    if (slab && !(slab->span.flags & SPAN_LARGE))
        return 0;
    EACH_RUN (at, end, offset & -PAGE, offset + size) {
        u8 state = page_state(at);
        if (!state)
            return -1;
        if ((state & KIND) == REFUSED || (state & KIND) == FORKED)
            reason = (state & KIND) == FORKED ? UNTAGGED_SHARED_AFTER_FORK : state & ~KIND;
    }
    return reason;
}

u64 prepare_range(u64 address, u64 size, u32 *unstamped)
{
    u64 offset = range_offset(address, size);
    if (offset == NOWHERE || readiness(offset, size) < 0) {
        lock(&report_lock);
        lock(&heap_lock);
        for (u64 at = address & -REGION; at < address + size; at += REGION) {
            if (pool_offset(at) != NOWHERE)
                make_granule(pool_offset(at));
            else if (!in_views(at))
                add_region(at);
        }
        offset = range_offset(address, size);
        if (offset != NOWHERE && readiness(offset, size) < 0)
            for (u64 page = offset & -PAGE; page < offset + size; page += PAGE)
                if (!page_state(page))
                    adopt(page);
        unlock(&heap_lock);
        unlock(&report_lock);
    }
    int reason = offset == NOWHERE ? -1 : readiness(offset, size);
    *unstamped = reason < 0 ? UNTAGGED_NO_ROOM : reason;
    return offset;
}

// The views get zeros in its place, so that a stale pointer is reported and the program goes on.
void give_back(u64 offset, u64 size)
{
    EACH_RUN (at, end, offset, offset + size) {
        u8 state = page_state(at);
        for (u32 version = 0; in_every_view(state) && version < 16; version++) {
            map_memory(stamp(at, version), end - at, READ_WRITE, RESERVED_MEMORY | MAP_FIXED);
            sys(madvise, stamp(at, version), end - at, MADV_DONTDUMP);
        }
        if ((state & KIND) == COPIED)
            sys(madvise, granule_at(at)->store + at % REGION, end - at, MADV_REMOVE);
        if (state)
            set_pages(at, end - at, UNTOUCHED);
    }
}

enum change { LOOK, UNMAP, ZERO, PROTECT };

static bool change_offsets(u64 offset, u64 size, enum change change, int protection, u32 stack)
{
    bool copied = false;
    EACH_RUN (at, end, offset, offset + size) {
        u8 state = page_state(at);
        copied |= (state & KIND) == COPIED;
        if (state && change == UNMAP) {
            end_blocks(at, end - at, stack);
            give_back(at, end - at);
        } else if ((state & KIND) == COPIED && change == ZERO) {
            sys(madvise, granule_at(at)->store + at % REGION, end - at, MADV_REMOVE);
        } else if (state && change == PROTECT) {
            set_pages(at, end - at, in_every_view(state) ? (state & KIND) | protection : UNTOUCHED);
        }
    }
    return copied;
}

// Says whether any of the pages is a copy.
static bool change_pages(u64 address, u64 size, enum change change, int protection, u32 stack)
{
    if (address % PAGE || size >= 1UL << 47)
        return false;
    size = round_up(size, PAGE);
    bool copied = false;
    lock(&heap_lock);
    if (in_views(address) && granule_at(offset_of(address)))
        copied = change_offsets(offset_of(address), min(size, HEAP_LIMIT - offset_of(address)),
                                change, protection, stack);
    for (const struct pool_region *each = regions(); each < regions() + header->pool_region_count;
         each++) {
        u64 from = max(address, each->address), to = min(address + size, each->address + REGION);
        if (from < to)
            copied |=
                change_offsets(each->offset + from % REGION, to - from, change, protection, stack);
    }
    unlock(&heap_lock);
    return copied;
}

void pool_memory_gone(u64 address, u64 size)
{
    if (header->pool_region_count)
        change_pages(address, size, UNMAP, 0, 0);
}

static long unmap(u64 address, u64 size, u32 stack)
{
    change_pages(address, size, UNMAP, 0, stack);
    return sys(munmap, address, size);
}

// The kernel would refuse a range that is in pieces, and could not make a copy's memory grow.
static long remap(const u64 *a, u32 stack)
{
    u64 old = a[0], had = round_up(a[1], PAGE), wanted = round_up(a[2], PAGE);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    bool must_move = a[3] & (MREMAP_FIXED | MREMAP_DONTUNMAP);
    if (!wanted || (must_move && !(a[3] & MREMAP_MAYMOVE)))
        return -EINVAL;
    if (!must_move && wanted <= had)
        return wanted < had && unmap(old + wanted, had - wanted, stack) ? -ENOMEM : (long)old;
    if (!must_move &&
        !failed(map_memory(old + had, wanted - had, READ_WRITE, flags | MAP_FIXED_NOREPLACE)))
        return old;
    if (!(a[3] & MREMAP_MAYMOVE) || !readable(old, min(had, wanted)))
        return -ENOMEM;
    if (a[3] & MREMAP_FIXED)
        change_pages(a[4], wanted, UNMAP, 0, stack);
    long fresh = a[3] & MREMAP_FIXED ? map_memory(a[4], wanted, READ_WRITE, flags | MAP_FIXED)
                                     : map_memory(0, wanted, READ_WRITE, flags);
    if (!failed(fresh)) {
        copy_pages(fresh, old, min(had, wanted));
        if (a[3] & MREMAP_DONTUNMAP)
            change_pages(old, had, ZERO, 0, stack);
        else
            unmap(old, had, stack);
    }
    return fresh;
}

static u64 attached_size(u64 address)
{
    struct mapping found;
    lock(&heap_lock);
    find_mapping(address, &found);
    unlock(&heap_lock);
    return found.start == address && found.shared ? found.end - found.start : 0;
}

bool on_pool_mapping(struct trap *trap, struct call *call)
{
    u64 *a = call->argument, number = call->number;
    struct pool_granule *granule = in_views(a[0]) ? granule_at(offset_of(a[0])) : NULL;
    bool unmaps = number == SYS_munmap || number == SYS_mremap || number == SYS_shmdt;
    bool stamped = granule && granule->is_region;
    if (stamped && unmaps)
        a[0] = home_of(offset_of(a[0]));
    u32 stack = unmaps ? stack_at_trap(trap) : 0;

    if (number == SYS_munmap || (number == SYS_mmap && a[3] & MAP_FIXED)) {
        change_pages(a[0], a[1], UNMAP, 0, stack);
    } else if (number == SYS_shmdt) {
        change_pages(a[0], attached_size(a[0]), UNMAP, 0, stack);
    } else if (number == SYS_brk) {
        u64 top = sys(brk, 0), kept = round_up(a[0], PAGE);
        if (a[0] && kept < top)
            change_pages(kept, top - kept, UNMAP, 0, stack);
    } else if (number == SYS_mprotect && !stamped) {
        change_pages(a[0], a[1], PROTECT, a[2] & (READ_WRITE | PROT_EXEC), stack);
    } else if (number == SYS_mremap && change_pages(a[0], a[1], LOOK, 0, stack)) {
        skip_system_call(trap, remap(a, stack));
        return true;
    } else if (number == SYS_mremap) {
        long result = perform(call);
        u64 kept = (u64)result == a[0] ? round_up(a[2], PAGE) : 0;
        if (!failed(result) && kept < a[1])
            change_pages(a[0] + kept, a[1] - kept, UNMAP, 0, stack);
        skip_system_call(trap, result);
        return true;
    } else if (number == SYS_madvise && ((int)a[2] == MADV_DONTNEED || (int)a[2] == MADV_FREE) &&
               change_pages(a[0], a[1], ZERO, 0, stack)) {
        a[2] = MADV_DONTNEED; // shared memory refuses the other
    } else if (!stamped) {
        return false;
    }
    if (!stamped && number != SYS_madvise)
        return false;
    skip_system_call(trap, perform(call));
    return true;
}

#define EACH_GRANULE(granule)                                                                      \
    for (u64 index = 0; index < COUNT_OF(pool_granules); index++)                                  \
        for (struct pool_granule *granule = pool_granules[index]; granule; granule = NULL)

bool take_pool_snapshot(void)
{
    EACH_GRANULE (granule) {
        if (granule->store && !(granule->snapshot = new_store(granule)))
            return false;
        EACH_RUN (at, end, granule->offset, granule->offset + REGION) {
            u8 state = page_state(at);
            if ((state & KIND) == COPIED)
                copy_pages(granule->snapshot + at % REGION, granule->store + at % REGION, end - at);
            // Each process has its own versions, and the other's pointers would look stale.
            if ((state & KIND) == ALIASED)
                set_pages(at, end - at, FORKED | (state & ~KIND));
            if ((state & KIND) == ALIASED)
                set_state_flag(STATE_POOL_FORKED);
        }
    }
    return true;
}

void enter_pool_snapshot(void)
{
    EACH_GRANULE (granule) {
        if (!granule->snapshot)
            continue;
        u64 parents = granule->store;
        granule->store = granule->snapshot;
        granule->snapshot = parents; // which is dropped next
        EACH_RUN (at, end, granule->offset, granule->offset + REGION) {
            if ((page_state(at) & KIND) == COPIED &&
                !alias_everywhere(granule->store + at % REGION, at, end - at, home_of(at),
                                  page_state(at) & ~KIND)) {
                complain("cannot give a forked child its own pools; raise vm.max_map_count");
                sys(exit_group, STATUS_FAILED); // going on would write to the parent's
            }
        }
    }
}

void drop_pool_snapshot(void)
{
    EACH_GRANULE (granule) {
        if (granule->snapshot) {
            map_memory(granule->snapshot, REGION, PROT_NONE, RESERVED_MEMORY | MAP_FIXED);
            sys(madvise, exchange(&granule->snapshot, 0), REGION, MADV_DONTDUMP);
        }
    }
}
