// The regions that hold pools, and the state of their pages.
#pragma once

#include "base/state.h"
#include "pools/store.h"

// A page's state is one of these, with its protection or an UNTAGGED reason in the low bits.
enum { UNTOUCHED = 0, COPIED = 0x10, ALIASED = 0x20, FORKED = 0x30, REFUSED = 0x40, KIND = 0xf0 };

// No block has the offsets past HEAP_LIMIT, so in a view each region has three reserved areas
// there.
enum area { NOTES = 1, STORE, OTHER_STORE };

// What is known of a region that has pools. It is made on first use, and stays.
struct region_state {
    u32 lines[REGION / LINE];      // see pools.c
    u8 pages[REGION / LEAST_PAGE]; // their states
    u64 offset;
    u64 address; // the ordinary addresses that it stands for, if `outside_heap`
    struct store store, snapshot;
    bool outside_heap; // otherwise its pools lie in blocks from malloc
};

#define NOWHERE (-1UL)

#define EACH_PAGE_RUN(at, end, from, to)                                                           \
    for (u64 at = (from), end; at < (to) && (end = run_end(at, to)); at = end)

extern struct region_state *region_states[HEAP_LIMIT / REGION];
extern long mapped_runs; // of pages that are in every view; each takes 16 mappings

u8 page_state(u64 offset);
u64 run_end(u64 offset, u64 limit);
u64 original_address(u64 offset);
u64 pool_offset(u64 address); // NOWHERE if no offset stands for it
bool shared_with_others(u64 offset);

// These need heap_lock.
void set_pages(u64 offset, u64 size, u8 state);
struct region_state *make_region(u64 offset);
void add_outside_region(u64 address);
void unmap_views(u64 offset, u64 size); // the contents go

INLINE struct region_state *region_at(u64 offset)
{
    return offset < HEAP_LIMIT ? load_acquire(&region_states[offset / REGION]) : NULL;
}

INLINE struct pool_region *outside_regions(void)
{
    return (struct pool_region *)header->pool_regions;
}

INLINE bool in_every_view(u8 state) { return state && (state & KIND) != REFUSED; }

INLINE u64 reserved_area(u64 offset, enum area area) // 0 leaves the choice to the kernel
{
    return HAS_VIEWS ? tagged(area * HEAP_LIMIT + (offset & -REGION), 1) : 0;
}
