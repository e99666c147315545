// Makes inline checks fail on chosen lines of memory that is not the heap's.
//
// A check looks up an entry for any address, and adds the top of the address to it. So an entry
// that is made for this address leads to a row of the check table that fails. Half of all addresses
// share their entries with offsets of the heap, which must then keep away from those.
#include "annotations/outside_heap.h"
#include "base/proc_maps.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"
#include "journal/journal.h"
#include "pools/pools.h"
#include "pools/regions.h"

#define ENTRY_PERIOD (2 * HEAP_LIMIT)

static struct mapping last_mapping; // under heap_lock, like `prepared`
static bool prepared[ENTRY_PERIOD / REGION], is_current;

INLINE u16 *entry_of(u64 address) { return (u16 *)CHECK_TABLE + address % ENTRY_PERIOD / LINE; }
INLINE bool shares_with_heap(u64 address) { return address % ENTRY_PERIOD >= HEAP_AT; }

static bool prepare_region(u64 address)
{
    if (!shares_with_heap(address)) {
        u64 entries = (u64)entry_of(address & -REGION);
        return !sys(mprotect, entries, REGION / LINE * sizeof(u16), READ_WRITE);
    }
    const struct region_state *pools = region_at(address % HEAP_LIMIT);
    return pools ? pools->outside_heap : claim_for_pool(address % HEAP_LIMIT & -REGION);
}

static bool keep_if_past(const struct mapping *mapping, void *page)
{
    last_mapping = *mapping;
    return mapping->end > (u64)page;
}

// glibc puts the control block of each thread but the first above its stack.
static bool is_on_stack(u64 page)
{
    EACH_THREAD (thread)
        if (thread->number > 1 && page <= thread->control_block &&
            thread->control_block < last_mapping.end)
            return true;
    return last_mapping.is_stack;
}

INLINE bool in_last_mapping(u64 page)
{
    return last_mapping.start <= page && page < last_mapping.end;
}

bool prepare_outside_page(u64 page)
{
    lock(&heap_lock);
    bool known = (exchange(&is_current, true) && in_last_mapping(page)) ||
                 each_mapping(keep_if_past, (void *)page);
    bool *ready = &prepared[page % ENTRY_PERIOD / REGION];
    bool unmapped = known && !in_last_mapping(page);
    bool usable = known && !unmapped && !is_on_stack(page) &&
                  (u64)entry_of(page) >= CHECK_TABLE + 2 * CHECK_TABLE_SIZE &&
                  (*ready = *ready || prepare_region(page));
    is_current &= known;
    unlock(&heap_lock);
    if (!usable && !unmapped)
        notify_once(NOTICE_NOACCESS_IGNORED, page);
    return usable;
}

void watch_outside_line(u64 address, bool watched)
{
    u64 failing_row = top_of(VIEWS) + ENTRY_BIAS + VIEW_COUNT / 2;
    if (!(shares_with_heap(address) && is_pool_line(address % HEAP_LIMIT)))
        *entry_of(address) = watched ? (failing_row - top_of(address)) << 8 : 0;
}

void forget_outside_mapping(void) { store_release(&is_current, false); }
