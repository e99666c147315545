// The tagged heap.
//
// Guarantees: a block's version differs from those of the blocks in the slots on either side, and
// from its slot's earlier ones until all are used up. At least one line lies between two spans.
// Nothing is stored in or beside a block, so no bad write can damage the allocator, and a freed
// block keeps its contents until its memory is reused or given back.
#pragma once

#include "base/state.h"

#define VERSIONS (VERSION_LAST - VERSION_FIRST + 1)
#define SMALL_LIMIT (128 * KIB) // bigger blocks, and page-aligned ones, are large
#define SMALL_CLASSES 45
#define MAX_SLOTS (UNIT / LINE)
#define RING_SIZE 64
#define LIVE_BIT (1UL << SLOT_LIVE_SHIFT) // in a record's `low`

struct slot_sets {
    u64 free[MAX_SLOTS / 64];
    u64 returned[MAX_SLOTS / 64];    // freed by threads other than the owner
    u64 quarantined[MAX_SLOTS / 64]; // has had every version
    u64 released[MAX_SLOTS / 64];    // may start its versions again
};

// A span, with the allocator's own notes on it. Only the owner takes slots from it, which is why
// two neighbours can never choose a version at the same time.
struct span_state {
    struct span;
    u32 reciprocal; // 2^24 / lines per slot, rounded up
    u8 class;
    u8 left_small;      // its pages may not be huge; counts reuses since that was last looked into
    u8 phase;           // sets the first version of each slot
    u8 mapping_changed; // the program has changed the mapping of a large span
    struct cache *owner;
    union {
        struct slot_sets *sets;
        u32 *next_free; // large spans: a queue of handles
    };
    u32 free_count, quarantined_count;
    struct span_state *next, *previous; // spans of one class and owner that have free slots
    struct span_state *next_returned, *next_quarantined, *previous_quarantined;
    u32 has_returned;
    u32 units;
    u8 listed;
    u8 idle;          // its memory may have been given back
    u8 moved;         // large spans: a bit for each slot whose pages came from another
    u8 marked;        // likewise, for each slot that was marked as dumpable by itself
    u16 marked_views; // large spans: the versions in which all of it is dumpable
    u8 tags_lost;     // under MTE: the program has discarded or replaced some of its pages
    u8 unused;
};
_Static_assert(sizeof(struct span_state) == SPAN_STRIDE, "spans are indexed by a shift");

// A handle names a slot in 32 bits.
INLINE u32 handle_of(struct span_state *span, u32 index)
{
    return (span - (struct span_state *)SPANS) * MAX_SLOTS + index;
}
INLINE struct span_state *handle_span(u32 handle)
{
    return (struct span_state *)SPANS + handle / MAX_SLOTS;
}

struct size_class {
    u32 head, tail; // of the ring
    u32 tail_at_refill;
    u32 first;    // the slot of the lowest bit of `reserved`
    u64 reserved; // the slots to use next, which have left their span's free set
    struct span_state *span;
};

// One thread's share of the heap.
struct cache {
    u64 serial, serial_end, blocks, bytes_returned;
    struct size_class classes[SMALL_CLASSES];
    struct span_state *partial[SMALL_CLASSES]; // its spans that have free slots
    struct span_state *quarantine_first, *quarantine_last;
    u64 quarantine_bytes, quarantine_declared;
    u64 reallocs, copied; // of blocks that realloc may leave in place; see may_afford_move
    struct span_state *returned __attribute__((aligned(64))); // a stack that other threads push to
    u32 rings[SMALL_CLASSES][RING_SIZE] __attribute__((aligned(64))); // freed slots, oldest first
};

INLINE struct span_state *span_at(u64 offset)
{
    u32 index = offset < HEAP_LIMIT ? ((u32 *)UNITS)[offset / UNIT] : 0;
    return index ? (struct span_state *)SPANS + index : NULL;
}

INLINE bool in_small_span(u64 address)
{
    struct span_state *span = in_views(address) ? span_at(offset_of(address)) : NULL;
    return span && !(span->flags & SPAN_LARGE);
}

// May be past the last slot.
INLINE u32 slot_index(const struct span_state *span, u64 offset)
{
    u64 distance = offset - span->offset;
    if (unlikely(span->slot_size > 16 * LINE))
        return distance / span->slot_size;
    return distance / LINE * span->reciprocal >> 24;
}

INLINE u64 slot_offset(const struct span_state *span, u32 index)
{
    return span->offset + index * span->slot_size;
}
INLINE struct slot *slot_record(const struct span_state *span, u32 index)
{
    return (struct slot *)span->records + index;
}
INLINE struct slot *slot_history(const struct span_state *span, u32 index, u32 turn)
{
    return slot_record(span, index) + (1 + turn) * (u64)span->slots;
}

struct slot_ref {
    struct span_state *span; // NULL if no slot has this offset
    u32 index;
};

INLINE struct slot *record_of(struct slot_ref slot) { return slot_record(slot.span, slot.index); }
INLINE u64 start_of(struct slot_ref slot) { return slot_offset(slot.span, slot.index); }

INLINE struct slot_ref slot_at(u64 offset)
{
    struct span_state *span = span_at(offset);
    u32 index = span ? slot_index(span, offset) : 0;
    return (struct slot_ref){span && index < span->slots ? span : NULL, index};
}

// Five is coprime to 13, so any 13 fresh slots in a row differ.
INLINE u32 first_version(const struct span_state *span, u32 index)
{
    return VERSION_FIRST + (index * 5 + span->phase) % VERSIONS;
}

// The next version for a slot, or 0 if it has used them all and may not start again. The search
// uses bits because no processor could predict its branches.
INLINE u32 next_version(const struct span_state *span, u32 index, bool may_wrap)
{
    const struct slot *record = slot_record(span, index);
    u32 taken = 1 << SLOT_VERSION(record[-(index > 0)]) |
                1 << SLOT_VERSION(record[index + 1 < span->slots]);
    u32 first = first_version(span, index), last = SLOT_VERSION(*record);
    u32 stop = last && !may_wrap ? first : 0;
    u32 open = (~taken | 1 << stop) & ((1 << VERSIONS) - 1) << VERSION_FIRST;
    u32 later = open & -2U << (last ?: first - 1);
    u32 version = __builtin_ctz(later | open << VIEW_COUNT) % VIEW_COUNT;
    return version == stop ? 0 : version;
}

// What the allocator's caller says about a new block.
struct alloc_info {
    u64 size, serial;
    u32 stack, family;
};

INLINE void record_allocation(struct span_state *span, u32 index, u32 version,
                              const struct alloc_info *info)
{
    struct slot *record = slot_record(span, index);
    u64 turn = 0;
    if (record->low) {
        turn = SLOT_TURN(*record);
        *slot_history(span, index, turn) = *record;
        turn = turn + 1 < span->depth ? turn + 1 : 0;
    } else if (index >= span->used) {
        span->used = index + 1;
    }
    record->high = (info->serial & ((1UL << SLOT_TURN_SHIFT) - 1)) | turn << SLOT_TURN_SHIFT |
                   (u64)info->family << SLOT_FAMILY_SHIFT;
    record->low = info->size | (u64)version << SLOT_VERSION_SHIFT | LIVE_BIT |
                  (u64)info->stack << SLOT_ALLOCATED_SHIFT;
}

// False if another thread has just freed the block.
INLINE bool record_release(struct slot *record, u64 stack)
{
    u64 live = record->low | LIVE_BIT, freed = live & ~LIVE_BIT;
    if (likely(!state_has(STATE_THREADED)))
        record->low = freed;
    else if (unlikely(!compare_and_swap(&record->low, live, freed)))
        return false;
    record->high |= stack << SLOT_FREED_SHIFT;
    return true;
}

// A live block's record has that in place of the stack of its free.
INLINE void forget_alignment(struct slot *record) { record->high &= (1UL << SLOT_FREED_SHIFT) - 1; }

INLINE bool is_live_as(struct slot record, u64 address)
{
    return SLOT_LIVE(record) &&
           (likely(SLOT_VERSION(record) == version_of(address)) || !version_of(address));
}

INLINE struct slot_ref slot_starting_at(u64 address)
{
    struct slot_ref slot = in_views(address) ? slot_at(offset_of(address)) : (struct slot_ref){0};
    return likely(slot.span && start_of(slot) == offset_of(address)) ? slot : (struct slot_ref){0};
}

// The slot of the live block that starts exactly here, if there is one.
INLINE struct slot_ref live_block(u64 address)
{
    struct slot_ref slot = slot_starting_at(address);
    return likely(slot.span && is_live_as(*record_of(slot), address)) ? slot : (struct slot_ref){0};
}

// All zero if no live block starts there.
INLINE struct slot live_record(u64 address)
{
    struct slot_ref slot = live_block(address);
    return slot.span ? *record_of(slot) : (struct slot){0};
}
INLINE u64 live_size(u64 address) { return SLOT_SIZE(live_record(address)); }

// The newest block from malloc in the slot that has this offset; all zero if there is none.
INLINE struct slot malloc_block_at(u64 offset, u64 *start)
{
    struct slot_ref slot = slot_at(offset);
    *start = slot.span ? start_of(slot) : 0;
    return slot.span ? *record_of(slot) : (struct slot){0};
}
