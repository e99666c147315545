// Gives each region that holds pools its offsets, and keeps the state of its pages.
#include "pools/regions.h"
#include "heap/large.h"
#include "heap/spans.h"

struct region_state *region_states[HEAP_LIMIT / REGION];
long mapped_runs;

u8 page_state(u64 offset)
{
    struct region_state *region = region_at(offset);
    return region ? region->pages[offset % REGION / PAGE] : UNTOUCHED;
}

bool shared_with_others(u64 offset) { return (page_state(offset) & KIND) == FORKED; }

// The range lies in one region.
void set_pages(u64 offset, u64 size, u8 state)
{
    int joins = in_every_view(page_state(offset - PAGE)) + in_every_view(page_state(offset + size));
    mapped_runs += (in_every_view(state) - in_every_view(page_state(offset))) * (1 - joins);
    fill_bytes(&region_at(offset)->pages[offset % REGION / PAGE], state, size / PAGE);
}

// Where the run of pages in the same state ends, at `limit` or with its region.
u64 run_end(u64 offset, u64 limit)
{
    u64 end = offset + PAGE;
    limit = min(limit, (offset | (REGION - 1)) + 1);
    while (end < limit && page_state(end) == page_state(offset))
        end += PAGE;
    return end;
}

u64 pool_offset(u64 address)
{
    if (in_views(address))
        return offset_of(address) < HEAP_LIMIT ? offset_of(address) : NOWHERE;
    for (u64 i = load_acquire(&header->pool_region_count); i--;)
        if (address - outside_regions()[i].address < REGION)
            return outside_regions()[i].offset + address % REGION;
    return NOWHERE;
}

struct region_state *make_region(u64 offset)
{
    struct region_state *region = region_at(offset);
    if (region)
        return region;
    long memory = HAS_VIEWS ? reset_memory(reserved_area(offset, NOTES), sizeof *region, READ_WRITE)
                            : map_memory(0, sizeof *region, READ_WRITE, PRIVATE_MEMORY);
    if (failed(memory))
        return NULL;

    region = (struct region_state *)memory;
    region->offset = offset & -REGION;
    unmap_pool_views = unmap_views;
    store_release(&region_states[offset / REGION], region);
    return region;
}

// An offset keeps the address's low 36 bits. If the heap or another pool has it, then the low 32.
void add_outside_region(u64 address)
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

// Where the program had the page before it was a pool's.
u64 original_address(u64 offset)
{
    struct region_state *region = region_at(offset);
    u64 start;
    return region->outside_heap ? region->address + offset % REGION
                                : tagged(offset, SLOT_VERSION(malloc_block_at(offset, &start)));
}

// The views get zeros in its place, so that a stale pointer is reported and the program goes on.
void unmap_views(u64 offset, u64 size)
{
    EACH_PAGE_RUN (at, end, offset, offset + size) {
        u8 state = page_state(at);
        for (u32 version = 0; in_every_view(state) && version < MAPPED_VIEWS; version++)
            reset_memory(tagged(at, version), end - at, READ_WRITE);
        if ((state & KIND) == COPIED)
            clear_store(&region_at(at)->store, at, end - at);
        if (state)
            set_pages(at, end - at, UNTOUCHED);
    }
}
