// Lets every view reach a pool's pages, so that its pointers can be tagged.
//
// A private page is copied into shared memory, which is then mapped in the views and in its own
// place. A page that is shared already is only mapped again. Small blocks from malloc need neither,
// and without views no block does.
// Afterwards the program's calls on such pages must do what they would have done.
#include "remap/remap.h"
#include "heap/large.h"
#include "pools/regions.h"
#include "remap/window.h"
#include "threads/stop_world.h"

#define MAX_MAPPED_RUNS 1024

// Pages of zeros are left out, since most of a new pool has never been touched.
void copy_pages(u64 to, u64 from, u64 size)
{
    for (u64 at = 0; at < size; at += PAGE) {
        const u64 *word = (const u64 *)(from + at), *end = word + PAGE / sizeof *word;
        while (word < end && !*word)
            word++;
        if (word < end)
            copy_bytes((void *)(to + at), (void *)(from + at), PAGE);
    }
}

static struct store new_store(const struct region_state *region)
{
    bool taken = region->store.address == reserved_area(region->offset, STORE);
    return make_store(reserved_area(region->offset, taken ? OTHER_STORE : STORE));
}

// The page's own place comes last, so that a failure leaves the program as it was.
static bool alias_everywhere(u64 source, u64 offset, u64 size, u64 original, int protection)
{
    const struct store *store = &region_at(offset)->store;
    for (u32 version = 0; version < MAPPED_VIEWS; version++) {
        u64 view = tagged(offset, version);
        if (view != original && !alias_pages(store, source, size, view))
            return false;
        sys(madvise, view, size, version ? MADV_DONTDUMP : MADV_DODUMP);
        if (protection & PROT_EXEC)
            sys(mprotect, view, size, protection);
    }
    if (source == original)
        return true;
    if (!alias_pages(store, source, size, original))
        return false;
    sys(madvise, original, size, MADV_DODUMP);
    return protection == READ_WRITE || !sys(mprotect, original, size, protection);
}

static void remap_window(u64 offset)
{
    struct region_state *region = region_at(offset);
    struct mapping window;
    u64 page = original_address(offset), stack = (u64)__builtin_frame_address(0);
    u32 reason = find_mapping(page, &window);
    if (!reason) {
        narrow_window(&window, page);
        if (stack >= window.start && stack < window.end + PAGE)
            reason = UNTAGGED_ON_STACK;
        else if (mapped_runs >= MAX_MAPPED_RUNS ||
                 !(region->store.address || (region->store = new_store(region)).address))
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
    u64 source = window.shared ? original : region->store.address + first % REGION;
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

// Its offset, if all of it has regions and their offsets follow one another.
static u64 range_offset(u64 address, u64 size)
{
    u64 offset = pool_offset(address);
    for (u64 at = address; at < address + size; at = (at | (REGION - 1)) + 1)
        if (!region_at(pool_offset(at)) || pool_offset(at) != offset + (at - address))
            return NOWHERE;
    return offset;
}

// The reason not to tag it, 0 if there is none, or -1 while some pages are untouched.
static int readiness(u64 offset, u64 size)
{
    if (state_has(STATE_GUARD))
        return UNTAGGED_GUARD_ENGINE;
    if (state_has(STATE_MTE))
        return UNTAGGED_MTE_ENGINE;
    int reason = 0;
    if (HAS_VIEWS ? in_small_span(tagged(offset, 0)) : !region_at(offset)->outside_heap)
        return 0;
    EACH_PAGE_RUN (at, end, offset & -PAGE, offset + size) {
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
        lock_all();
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
        unlock_all();
    }
    int reason = offset == NOWHERE ? -1 : readiness(offset, size);
    *untagged = reason < 0 ? UNTAGGED_NO_ROOM : reason;
    return offset;
}

#define EACH_REGION(region)                                                                        \
    for (u64 index = 0; index < COUNT_OF(region_states); index++)                                  \
        for (struct region_state *region = region_states[index]; region; region = NULL)

bool take_pool_snapshot(void)
{
    EACH_REGION (region) {
        if (region->store.address && !(region->snapshot = new_store(region)).address)
            return false;
        EACH_PAGE_RUN (at, end, region->offset, region->offset + REGION) {
            u8 state = page_state(at);
            if ((state & KIND) == COPIED)
                copy_pages(region->snapshot.address + at % REGION,
                           region->store.address + at % REGION, end - at);
            // Each process has its own versions, and the other's pointers would look stale.
            if ((state & KIND) == ALIASED) {
                set_pages(at, end - at, FORKED | (state & ~KIND));
                set_state_flag(STATE_POOL_FORKED);
            }
        }
    }
    return true;
}

void enter_pool_snapshot(void)
{
    EACH_REGION (region) {
        if (!region->snapshot.address)
            continue;
        struct store parents = region->store;
        region->store = region->snapshot;
        region->snapshot = parents; // which is dropped next
        EACH_PAGE_RUN (at, end, region->offset, region->offset + REGION) {
            if ((page_state(at) & KIND) == COPIED &&
                !alias_everywhere(region->store.address + at % REGION, at, end - at,
                                  original_address(at), page_state(at) & ~KIND)) {
                print_error("cannot give a forked child its own pools; raise vm.max_map_count");
                sys(exit_group, STATUS_FAILED); // going on would write to the parent's
            }
        }
    }
}

void drop_pool_snapshot(void)
{
    EACH_REGION (region) {
        if (region->snapshot.address && HAS_VIEWS)
            reset_memory(exchange(&region->snapshot.address, 0), REGION, PROT_NONE);
        else if (region->snapshot.address)
            sys(munmap, exchange(&region->snapshot.address, 0), REGION);
    }
}
