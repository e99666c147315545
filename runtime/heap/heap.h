// The tagged heap.
//
// Guarantees: a block's version differs from those of the blocks in the slots on either side, and
// from its slot's earlier ones until all are used up. At least one line lies between two spans.
// Nothing is stored in or beside a block, so no bad write can damage the allocator, and a freed
// block keeps its contents until its memory is reused or given back.
#pragma once

#include "base/state.h"

#define VERSIONS (VERSION_LAST - VERSION_FIRST + 1)
#define SLAB_LIMIT (128 * KIB) // bigger blocks, and page-aligned ones, are large
#define SLAB_CLASSES 45
#define MAX_SLOTS (UNIT / LINE)
#define RING_SIZE 64

INLINE bool in_views(u64 address)
{
    return address >> (VERSION_SHIFT + 4) == VIEWS >> (VERSION_SHIFT + 4);
}
INLINE u32 version_of(u64 address) { return address >> VERSION_SHIFT & 15; }
INLINE u64 offset_of(u64 address) { return address & ((1UL << VERSION_SHIFT) - 1); }
INLINE u64 stamp(u64 offset, u32 version) { return VIEWS | (u64)version << VERSION_SHIFT | offset; }

struct slot_sets {
    u64 free[MAX_SLOTS / 64];
    u64 returned[MAX_SLOTS / 64]; // freed by threads other than the owner
    u64 parked[MAX_SLOTS / 64];   // out of versions, and resting
    u64 rested[MAX_SLOTS / 64];   // may start its versions again
};

// A span, with the allocator's own notes on it. Only the owner takes slots from it, which is why
// two neighbours can never choose a version at the same time.
struct slab {
    struct span span;
    u32 reciprocal; // 2^24 / lines per slot, rounded up
    u16 class;
    u8 phase;    // sets the first version of each slot
    u8 tampered; // the program has changed the mapping of a large span
    struct cache *owner;
    union {
        struct slot_sets *sets;
        u32 *next_free; // large spans: a queue of handles
    };
    u32 free_count, parked_count;
    struct slab *next, *previous; // spans of one class and owner that have free slots
    struct slab *next_returned, *next_parked;
    u32 has_returned;
    u32 units;
    u8 listed;
    u8 idle;   // its memory may have been given back
    u8 moved;  // large spans: a bit for each slot whose pages came from another
    u8 marked; // likewise, for each slot that was marked as dumpable by itself
    u8 unused[12];
};
_Static_assert(sizeof(struct slab) == 128, "spans are indexed by a shift");

// A handle names a slot in 32 bits.
INLINE u32 handle_of(struct slab *slab, u32 index)
{
    return (slab - (struct slab *)SPANS) * MAX_SLOTS + index;
}
INLINE struct slab *handle_slab(u32 handle) { return (struct slab *)SPANS + handle / MAX_SLOTS; }

struct size_class {
    u32 head, tail; // of the ring
    u32 tail_at_refill;
    u32 word; // of the first span's free set: those before it are empty
    struct slab *partial;
    u32 ring[RING_SIZE]; // freed slots, oldest first
};

// One thread's share of the heap.
struct cache {
    struct slab *returned; // a stack that other threads push to
    struct slab *parked_first __attribute__((aligned(64))), *parked_last;
    u64 parked_bytes, parked_declared;
    u64 serial, serial_end, blocks;
    u64 reallocs, copied; // of blocks that realloc may leave in place; see may_afford_move
    struct size_class classes[SLAB_CLASSES];
};

INLINE struct slab *slab_at(u64 offset)
{
    u32 index = offset < HEAP_LIMIT ? ((u32 *)UNITS)[offset / UNIT] : 0;
    return index ? (struct slab *)SPANS + index : NULL;
}

INLINE bool in_small_span(u64 address)
{
    struct slab *slab = in_views(address) ? slab_at(offset_of(address)) : NULL;
    return slab && !(slab->span.flags & SPAN_LARGE);
}

// May be past the last slot.
INLINE u32 slot_index(const struct slab *slab, u64 offset)
{
    u64 distance = offset - slab->span.offset;
    if (unlikely(slab->span.slot_size > 16 * LINE))
        return distance / slab->span.slot_size;
    return distance / LINE * slab->reciprocal >> 24;
}

INLINE u64 slot_offset(const struct slab *slab, u32 index)
{
    return slab->span.offset + index * slab->span.slot_size;
}
INLINE struct slot *slot_record(const struct slab *slab, u32 index)
{
    return (struct slot *)slab->span.records + index;
}
INLINE struct slot *slot_history(const struct slab *slab, u32 index, u32 turn)
{
    return slot_record(slab, index) + (1 + turn) * (u64)slab->span.slots;
}

struct place {
    struct slab *slab; // NULL if no slot has this offset
    u32 index;
};

INLINE struct place place_of(u64 offset)
{
    struct slab *slab = slab_at(offset);
    u32 index = slab ? slot_index(slab, offset) : 0;
    return (struct place){slab && index < slab->span.slots ? slab : NULL, index};
}

// Five is coprime to 13, so any 13 fresh slots in a row differ.
INLINE u32 first_version(const struct slab *slab, u32 index)
{
    return VERSION_FIRST + (index * 5 + slab->phase) % VERSIONS;
}

// A set of versions followed by itself, so that a search may run off the end.
INLINE u32 two_rounds(u32 versions) { return versions | versions << VERSIONS; }

// The next version for a slot, or 0 if it has used them all and may not start again. The search
// uses bits because no processor could predict its branches.
INLINE u32 next_version(const struct slab *slab, u32 index, bool may_wrap)
{
    const struct slot *record = slot_record(slab, index);
    u32 taken = 1 << SLOT_VERSION(record[-(index > 0)]) |
                1 << SLOT_VERSION(record[index + 1 < slab->span.slots]);
    u32 first = first_version(slab, index), last = SLOT_VERSION(*record);
    u32 from = last ? last + 1 : first;
    u32 skipped =
        __builtin_ctz(two_rounds(~taken & ((1 << VERSIONS) - 1) << VERSION_FIRST) >> from);
    if (!may_wrap && last &&
        unlikely((u32)__builtin_ctz(two_rounds(1 << first) >> from) <= skipped))
        return 0;
    return from + skipped > VERSION_LAST ? from + skipped - VERSIONS : from + skipped;
}

// What the allocator's caller says about a new block.
struct birth {
    u64 size, serial;
    u32 stack, family;
};

INLINE void record_birth(struct slab *slab, u32 index, u32 version, const struct birth *birth)
{
    struct slot *record = slot_record(slab, index);
    u64 turn = 0;
    if (record->low) {
        turn = SLOT_TURN(*record);
        *slot_history(slab, index, turn) = *record;
        turn = turn + 1 < slab->span.depth ? turn + 1 : 0;
    } else if (index >= slab->span.used) {
        slab->span.used = index + 1;
    }
    record->high = (birth->serial & ((1UL << SLOT_TURN_SHIFT) - 1)) | turn << SLOT_TURN_SHIFT |
                   (u64)birth->family << SLOT_FAMILY_SHIFT;
    record->low = birth->size | (u64)version << SLOT_VERSION_SHIFT | 1UL << SLOT_LIVE_SHIFT |
                  (u64)birth->stack << SLOT_ALLOCATED_SHIFT;
}

// spans.c: offsets, and the memory behind them. All but snapshots need heap_lock.
extern struct lock heap_lock;
extern u64 heap_allowance; // the program's own limit on address space or data
bool within_allowance(u64 size);
void count_heap_bytes(long change);
u64 counted_heap_bytes(void);
struct slab *new_span(u64 slot_size, u32 class, u32 flags);
bool claim_for_pool(u64 offset); // a granule
bool is_guarded(u64 offset);
void span_idle(struct slab *slab);
void span_busy(struct slab *slab);
bool take_snapshot(void);
void enter_snapshot(void);
void drop_snapshot(void);

// small.c: small blocks
u64 slab_allocate(struct cache *cache, u64 fit, const struct birth *birth);
void slab_release(struct cache *cache, struct slab *slab, u32 index);
void retire_cache(struct cache *cache);
void collect_returned(struct cache *cache, bool locked);
u32 class_of(u64 size);

// large.c
u64 large_allocate(u64 alignment, const struct birth *birth, bool zeroed);
void large_release(struct slab *slab, u32 index);
bool large_move(u64 to, u64 from, u64 size);
void large_tampered(u64 address, u64 size);
void large_resized(const struct slab *slab, u64 address, u64 old, u64 size);

// malloc.c
extern u64 unusual_from; // sizes from here on leave the fast path
void install_allocator(void);
u64 allocate(u64 size, u64 alignment, u32 family, bool zeroed, const u64 *frame); // or 0
u64 fallback_size(u64 size);
void release(u64 address, u32 family, const u64 *frame);
u64 live_size(u64 address); // 0 if no live block starts there

INLINE bool untracked(u64 address)
{
    return !in_views(address) && state_has(STATE_UNTRACKED_BLOCKS);
}

// The slot of the live block that starts exactly here, if there is one.
INLINE struct place live_block(u64 address)
{
    struct place place = in_views(address) ? place_of(offset_of(address)) : (struct place){0};
    if (likely(place.slab)) {
        struct slot record = *slot_record(place.slab, place.index);
        if (likely(slot_offset(place.slab, place.index) == offset_of(address) &&
                   SLOT_LIVE(record) &&
                   (SLOT_VERSION(record) == version_of(address) || !version_of(address)))) {
            return place;
        }
    }
    return (struct place){0};
}
