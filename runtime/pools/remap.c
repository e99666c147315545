// Lets every view reach a pool's pages, so that its pointers can be stamped.
//
// A private page is copied into shared memory, which is then mapped in the views and in its own
// place. A page that is shared already is only mapped again. Small blocks from malloc need neither.
// Afterwards the program's calls on such pages must do what they would have done.
#include "pools/pools.h"

// A page's state is one of these, with its protection or an UNTAGGED reason in the low bits.
enum { UNTOUCHED = 0, COPIED = 0x10, ALIASED = 0x20, FORKED = 0x30, REFUSED = 0x40, KIND = 0xf0 };

#define MAX_MAPPED_RUNS 1024 // runs of adopted pages; each takes a mapping in every view

struct region_state *region_states[HEAP_LIMIT / REGION];
static long mapped_runs;

INLINE struct pool_region *outside_regions(void)
{
    return (struct pool_region *)header->pool_regions;
}

static u8 page_state(u64 offset)
{
    struct region_state *region = region_at(offset);
    return region ? region->pages[offset % REGION / PAGE] : UNTOUCHED;
}
INLINE bool in_every_view(u8 state) { return state && (state & KIND) != REFUSED; }
bool shared_with_others(u64 offset) { return (page_state(offset) & KIND) == FORKED; }

// The range lies in one granule.
static void set_pages(u64 offset, u64 size, u8 state)
{
    int joins = in_every_view(page_state(offset - PAGE)) + in_every_view(page_state(offset + size));
    mapped_runs += (in_every_view(state) - in_every_view(page_state(offset))) * (1 - joins);
    fill_bytes(&region_at(offset)->pages[offset % REGION / PAGE], state, size / PAGE);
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
        if (address - outside_regions()[i].address < REGION)
            return outside_regions()[i].offset + address % REGION;
    return NOWHERE;
}

// No block has the offsets past HEAP_LIMIT, so each granule has three rooms there.
enum area { NOTES = 1, STORE, OTHER_STORE };
INLINE u64 reserved_area(u64 offset, enum area area)
{
    return tagged(area * HEAP_LIMIT + (offset & -REGION), 1);
}

static struct region_state *make_region(u64 offset)
{
    struct region_state *region = region_at(offset);
    if (region)
        return region;
    long memory = map_memory(reserved_area(offset, NOTES), sizeof *region, READ_WRITE,
                             RESERVED_MEMORY | MAP_FIXED);
    if (failed(memory))
        return NULL;
    sys(madvise, memory, sizeof *region, MADV_DONTDUMP);
    region = (struct region_state *)memory;
    region->offset = offset & -REGION;
    store_release(&region_states[offset / REGION], region);
    return region;
}

// An offset keeps the address's low 36 bits. If the heap or another pool has it, then the low 32.
static void add_outside_region(u64 address)
{
    if (!header->pool_regions)
        header->pool_regions =
            (u64)arena_take(&spare_arena, COUNT_OF(region_states) * sizeof(struct pool_region));
    u64 below = pool_offset(address - REGION), above = pool_offset(address + REGION);
    u64 wanted = below != NOWHERE ? below + REGION : above != NOWHERE ? above - REGION : address;
    for (u64 step = 0; header->pool_regions && step < HEAP_LIMIT; step += 4 * GIB) {
        u64 offset = (wanted - step) % HEAP_LIMIT;
        struct region_state *region = claim_for_pool(offset) ? make_region(offset) : NULL;
        if (region) {
            region->address = address;
            region->outside_heap = true;
            outside_regions()[header->pool_region_count] = (struct pool_region){address, offset};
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

static u64 new_store(const struct region_state *region)
{
    bool taken = region->store == reserved_area(region->offset, STORE);
    long store = map_memory(reserved_area(region->offset, taken ? OTHER_STORE : STORE), REGION,
                            READ_WRITE, SHARED_MEMORY | MAP_FIXED);
    return failed(store) || sys(madvise, store, REGION, MADV_DONTDUMP) ? 0 : store;
}

static bool alias(u64 source, u64 size, u64 place)
{
    return !failed(sys(mremap, source, 0, size, MREMAP_MAYMOVE | MREMAP_FIXED, place));
}

// The page's own place comes last, so that a failure leaves the program as it was.
static bool alias_everywhere(u64 source, u64 offset, u64 size, u64 original, int protection)
{
    for (u32 version = 0; version < 16; version++) {
        u64 view = tagged(offset, version);
        if (view != original && !alias(source, size, view))
            return false;
        sys(madvise, view, size, version ? MADV_DONTDUMP : MADV_DODUMP);
        if (protection & PROT_EXEC)
            sys(mprotect, view, size, protection);
    }
    if (source == original)
        return true;
    if (!alias(source, size, original))
        return false;
    sys(madvise, original, size, MADV_DODUMP);
    return protection == READ_WRITE || !sys(mprotect, original, size, protection);
}

// Where the program had the page before it was a pool's.
static u64 original_address(u64 offset)
{
    struct region_state *region = region_at(offset);
    u64 start;
    return region->outside_heap ? region->address + offset % REGION
                                : tagged(offset, SLOT_VERSION(malloc_block_at(offset, &start)));
}

static void remap_window(u64 offset)
{
    struct region_state *region = region_at(offset);
    struct mapping window;
    u64 page = original_address(offset), stack = (u64)__builtin_frame_address(0);
    u32 reason = state_has(STATE_GUARD) ? UNTAGGED_GUARD_ENGINE : find_mapping(page, &window);
    if (!reason) {
        narrow_window(&window, page);
        if (stack >= window.start && stack < window.end + PAGE)
            reason = UNTAGGED_ON_STACK;
        else if (mapped_runs >= MAX_MAPPED_RUNS ||
                 !(region->store = region->store ?: new_store(region)))
            reason = UNTAGGED_NO_ROOM;
    }
    if (reason) {
        set_pages(offset, PAGE, REFUSED | reason);
        return;
    }
    u64 first = offset, end = run_end(offset, offset + (window.end - page));
    while (offset - first < page - window.start && !page_state(first - PAGE))
        first -= PAGE;
    u64 original = page - (offset - first), size = end - first;
    u64 source = window.shared ? original : region->store + first % REGION;
    // Another thread's write between the copy and the new mapping would be lost.
    bool done = window.shared || stop_other_threads();
    if (done && !window.shared)
        copy_pages(source, original, size);
    done = done && alias_everywhere(source, first, size, original, window.protection);
    resume_other_threads();
    set_pages(first, size,
              done ? (window.shared ? ALIASED : COPIED) | window.protection
                   : REFUSED | UNTAGGED_NO_ROOM);
    if (!region->outside_heap)
        note_mapping_change(original, size);
}

// Its offset, if all of it has granules and their offsets follow one another.
static u64 range_offset(u64 address, u64 size)
{
    u64 offset = pool_offset(address);
    for (u64 at = address; at < address + size; at = (at | (REGION - 1)) + 1)
        if (!region_at(pool_offset(at)) || pool_offset(at) != offset + (at - address))
            return NOWHERE;
    return offset;
}

// The reason not to stamp it, 0 if there is none, or -1 while some pages are untouched.
static int readiness(u64 offset, u64 size)
{
    struct span_state *span = span_at(offset);
    if (state_has(STATE_GUARD))
        return UNTAGGED_GUARD_ENGINE;
    int reason = 0;
    if (span && !(span->flags & SPAN_LARGE))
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

u64 prepare_range(u64 address, u64 size, u32 *untagged)
{
    u64 offset = range_offset(address, size);
    if (offset == NOWHERE || readiness(offset, size) < 0) {
        lock(&report_lock);
        lock(&heap_lock);
        for (u64 at = address & -REGION; at < address + size; at += REGION) {
            if (pool_offset(at) != NOWHERE)
                make_region(pool_offset(at));
            else if (!in_views(at))
                add_outside_region(at);
        }
        offset = range_offset(address, size);
        if (offset != NOWHERE && readiness(offset, size) < 0)
            for (u64 page = offset & -PAGE; page < offset + size; page += PAGE)
                if (!page_state(page))
                    remap_window(page);
        unlock(&heap_lock);
        unlock(&report_lock);
    }
    int reason = offset == NOWHERE ? -1 : readiness(offset, size);
    *untagged = reason < 0 ? UNTAGGED_NO_ROOM : reason;
    return offset;
}

// The views get zeros in its place, so that a stale pointer is reported and the program goes on.
void unmap_views(u64 offset, u64 size)
{
    EACH_RUN (at, end, offset, offset + size) {
        u8 state = page_state(at);
        for (u32 version = 0; in_every_view(state) && version < 16; version++) {
            map_memory(tagged(at, version), end - at, READ_WRITE, RESERVED_MEMORY | MAP_FIXED);
            sys(madvise, tagged(at, version), end - at, MADV_DONTDUMP);
        }
        if ((state & KIND) == COPIED)
            sys(madvise, region_at(at)->store + at % REGION, end - at, MADV_REMOVE);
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
            unmap_views(at, end - at);
        } else if ((state & KIND) == COPIED && change == ZERO) {
            sys(madvise, region_at(at)->store + at % REGION, end - at, MADV_REMOVE);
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
    if (in_views(address) && region_at(offset_of(address)))
        copied = change_offsets(offset_of(address), min(size, HEAP_LIMIT - offset_of(address)),
                                change, protection, stack);
    for (const struct pool_region *each = outside_regions();
         each < outside_regions() + header->pool_region_count; each++) {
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
static long emulate_mremap(const u64 *a, u32 stack)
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

bool on_pool_mapping(struct saved_registers *regs, struct call *call)
{
    u64 *a = call->argument, number = call->number;
    struct region_state *region = in_views(a[0]) ? region_at(offset_of(a[0])) : NULL;
    bool unmaps = number == SYS_munmap || number == SYS_mremap || number == SYS_shmdt;
    bool is_tagged = region && region->outside_heap;
    if (is_tagged && unmaps)
        a[0] = original_address(offset_of(a[0]));
    u32 stack = unmaps ? stack_at_site(regs) : 0;

    if (number == SYS_munmap || (number == SYS_mmap && a[3] & MAP_FIXED)) {
        change_pages(a[0], a[1], UNMAP, 0, stack);
    } else if (number == SYS_shmdt) {
        change_pages(a[0], attached_size(a[0]), UNMAP, 0, stack);
    } else if (number == SYS_brk) {
        u64 top = sys(brk, 0), kept = round_up(a[0], PAGE);
        if (a[0] && kept < top)
            change_pages(kept, top - kept, UNMAP, 0, stack);
    } else if (number == SYS_mprotect && !is_tagged) {
        change_pages(a[0], a[1], PROTECT, a[2] & (READ_WRITE | PROT_EXEC), stack);
    } else if (number == SYS_mremap && change_pages(a[0], a[1], LOOK, 0, stack)) {
        skip_system_call(regs, emulate_mremap(a, stack));
        return true;
    } else if (number == SYS_mremap) {
        long result = perform(call);
        u64 kept = (u64)result == a[0] ? round_up(a[2], PAGE) : 0;
        if (!failed(result) && kept < a[1])
            change_pages(a[0] + kept, a[1] - kept, UNMAP, 0, stack);
        skip_system_call(regs, result);
        return true;
    } else if (number == SYS_madvise && ((int)a[2] == MADV_DONTNEED || (int)a[2] == MADV_FREE) &&
               change_pages(a[0], a[1], ZERO, 0, stack)) {
        a[2] = MADV_DONTNEED; // shared memory refuses the other
    } else if (!is_tagged) {
        return false;
    }
    if (!is_tagged && number != SYS_madvise)
        return false;
    skip_system_call(regs, perform(call));
    return true;
}

#define EACH_REGION(region)                                                                        \
    for (u64 index = 0; index < COUNT_OF(region_states); index++)                                  \
        for (struct region_state *region = region_states[index]; region; region = NULL)

bool take_pool_snapshot(void)
{
    EACH_REGION (region) {
        if (region->store && !(region->snapshot = new_store(region)))
            return false;
        EACH_RUN (at, end, region->offset, region->offset + REGION) {
            u8 state = page_state(at);
            if ((state & KIND) == COPIED)
                copy_pages(region->snapshot + at % REGION, region->store + at % REGION, end - at);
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
    EACH_REGION (region) {
        if (!region->snapshot)
            continue;
        u64 parents = region->store;
        region->store = region->snapshot;
        region->snapshot = parents; // which is dropped next
        EACH_RUN (at, end, region->offset, region->offset + REGION) {
            if ((page_state(at) & KIND) == COPIED &&
                !alias_everywhere(region->store + at % REGION, at, end - at, original_address(at),
                                  page_state(at) & ~KIND)) {
                print_error("cannot give a forked child its own pools; raise vm.max_map_count");
                sys(exit_group, STATUS_FAILED); // going on would write to the parent's
            }
        }
    }
}

void drop_pool_snapshot(void)
{
    EACH_REGION (region) {
        if (region->snapshot) {
            map_memory(region->snapshot, REGION, PROT_NONE, RESERVED_MEMORY | MAP_FIXED);
            sys(madvise, exchange(&region->snapshot, 0), REGION, MADV_DONTDUMP);
        }
    }
}
