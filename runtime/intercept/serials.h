// Numbers and counts the blocks that a thread makes.
#pragma once

#include "heap/heap.h"
#include "report/report.h"

#define EXACT_SERIALS 4096 // after so many blocks, a thread among others takes serials in batches

INLINE u64 next_serial(struct cache *cache)
{
    if (likely(!state_has(STATE_THREADED)))
        return ++header->serial;
    if (unlikely(cache->serial == cache->serial_end)) {
        u64 count = cache->blocks < EXACT_SERIALS ? 1 : 64;
        cache->serial = fetch_add(&header->serial, count);
        cache->serial_end = cache->serial + count;
    }
    return ++cache->serial;
}

INLINE void count_block(struct cache *cache, u64 serial)
{
    u64 blocks = ++cache->blocks;
    // A process that is killed has then said roughly how much was tracked.
    if (unlikely(!(blocks & (blocks - 1))) && (blocks >= 64 * KIB || serial == 1))
        report_tally();
}
