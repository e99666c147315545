// Small blocks. Each thread takes slots from spans of its own, so the common path has no lock.
//
// A freed slot waits in a short ring, which delays reuse yet keeps it in the cache.
#include "heap/small.h"
#include "heap/huge_pages.h"
#include "heap/idle_threads.h"
#include "heap/large.h"
#include "heap/memory_tags.h"
#include "heap/quarantine.h"
#include "heap/shadow.h"
#include "heap/span_lists.h"
#include "heap/spans.h"

#define REUSES_PER_LOOK 32

// One class per line up to 16 lines, then four for each doubling.
u32 class_of(u64 size)
{
    u64 lines = lines_of(size);
    if (likely(lines <= 16))
        return lines;
    u32 shift = log2_up(lines) - 3;
    return 4 + 4 * shift + (round_up(lines, 1UL << shift) >> shift);
}

static u64 class_size(u32 class)
{
    if (class <= 16)
        return class * LINE;
    u32 shift = (class - 9) / 4;
    return (u64)(class - 4 - 4 * shift) * LINE << shift;
}

INLINE u32 reuse_delay(u32 class) { return class <= 24 ? 16 : 2; } // class 24 is a page
INLINE u32 ring_limit(u32 class) { return class <= 24 ? RING_SIZE : 8; }

INLINE struct slot_ref leave_ring(struct cache *cache, u32 class)
{
    u32 handle = cache->rings[class][cache->classes[class].head++ % RING_SIZE];
    return (struct slot_ref){handle_span(handle), handle % MAX_SLOTS};
}

// Several at a time, so that the processor can wait for their spans' memory all at once.
static NOINLINE void evict_oldest(struct cache *cache, u32 class, u32 count, bool locked)
{
    while (count--) {
        struct slot_ref slot = leave_ring(cache, class);
        slot.span->sets->free[slot.index / 64] |= 1UL << slot.index % 64;
        count_free(cache, slot.span, 1, locked);
    }
}

static bool refill(struct cache *cache, u32 class_index)
{
    struct size_class *class = &cache->classes[class_index];
    collect_returned(cache, false);
    // With no free since the last span was begun, the slots in the ring have waited long enough.
    if (class->tail == class->tail_at_refill)
        evict_oldest(cache, class_index, class->tail - class->head, false);
    class->tail_at_refill = class->tail;
    if (cache->partial[class_index])
        return true;
    lock(&heap_lock);
    note_span_wanted(max(2 * class_size(class_index), UNIT));
    if (within_allowance(class_size(class_index)) && !adopt_span(cache, class_index)) {
        before_heap_grows(cache);
        if (!adopt_span(cache, class_index))
            add_new_span(cache, class_index, class_size(class_index));
    }
    limit_spare_memory();
    unlock(&heap_lock);
    return cache->partial[class_index];
}

// The processor cannot foresee the next blocks, which lie in other views. Asked for together, they
// miss the TLB together.
INLINE void warm_slots(const struct span_state *span, u32 first, u64 slots)
{
    for (; slots; slots &= slots - 1) {
        u32 index = first + __builtin_ctzl(slots);
        struct slot record = *slot_record(span, index);
        u32 last = SLOT_VERSION(record), likeliest = last < VERSION_LAST ? last + 1 : VERSION_FIRST;
        if (last)
            __builtin_prefetch(slot_history(span, index, SLOT_TURN(record)));
        else
            likeliest = first_version(span, index);
        __builtin_prefetch((void *)tagged(slot_offset(span, index), likeliest));
    }
}

// Slots leave a span in address order, which keeps blocks that are made together close together.
static NOINLINE bool reserve_slots(struct cache *cache, u32 class_index)
{
    if (!cache->partial[class_index] && !refill(cache, class_index))
        return false;
    struct size_class *class = &cache->classes[class_index];
    struct span_state *span = cache->partial[class_index];
    u64 *free = span->sets->free;
    u32 word = span == class->span ? class->first / 64 : 0;
    while (!free[word])
        word = (word + 1) % COUNT_OF(span->sets->free);
    class->span = span;
    class->first = word * 64;
    class->reserved = free[word];
    free[word] = 0;
    count_taken(cache, span, count_bits(class->reserved));
    warm_slots(span, class->first, class->reserved);
    return true;
}

INLINE struct slot_ref take_slot(struct cache *cache, u32 class_index)
{
    struct size_class *class = &cache->classes[class_index];
    if (class->tail - class->head > reuse_delay(class_index))
        return leave_ring(cache, class_index);
    if (unlikely(!class->reserved) && !reserve_slots(cache, class_index))
        return (struct slot_ref){NULL, 0};
    u32 index = class->first + __builtin_ctzl(class->reserved);
    class->reserved &= class->reserved - 1;
    return (struct slot_ref){class->span, index};
}

// Small pages fault again in each view, so those that are both full and reused become huge.
static NOINLINE void note_reuse_in_small_pages(struct span_state *span)
{
    if (++span->left_small < REUSES_PER_LOOK)
        return;
    lock(&heap_lock);
    span->left_small = !make_huge_if_dense(span->offset);
    unlock(&heap_lock);
}

struct chosen_slot choose_small_slot(struct cache *cache, u64 fit)
{
    for (u32 class = class_of(fit);;) {
        struct slot_ref slot = take_slot(cache, class);
        if (unlikely(!slot.span))
            return (struct chosen_slot){0};
        u32 version = next_version(slot.span, slot.index, false);
        if (likely(version) || (version = wrap_or_quarantine(cache, slot.span, slot.index)))
            return (struct chosen_slot){slot.span, slot.index, version};
    }
}

u64 make_small_block(struct chosen_slot slot, const struct alloc_info *info)
{
    if (unlikely(!slot.span))
        return 0;
    if (unlikely(slot.span->left_small) && slot_record(slot.span, slot.index)->low)
        note_reuse_in_small_pages(slot.span);
    u64 offset = slot_offset(slot.span, slot.index);
    if (unlikely(state_has(STATE_MTE)))
        tag_new_block(tagged(offset, slot.version), info->size);
    record_allocation(slot.span, slot.index, slot.version, info);
    set_shadow_live(offset, info->size, slot.version);
    return tagged(offset, slot.version);
}

void small_release(struct cache *cache, struct span_state *span, u32 index)
{
    if (unlikely(span->owner != cache)) {
        u64 size = span->slot_size;
        return_slot(span, index);
        after_returning(cache, size);
        return;
    }
    struct size_class *class = &cache->classes[span->class];
    if (unlikely(class->tail - class->head == ring_limit(span->class)))
        evict_oldest(cache, span->class, ring_limit(span->class) / 4, false);
    cache->rings[span->class][class->tail++ % RING_SIZE] = handle_of(span, index);
}

void empty_cache(struct cache *cache)
{
    for (u32 index = 0; index < SMALL_CLASSES; index++) {
        struct size_class *class = &cache->classes[index];
        evict_oldest(cache, index, class->tail - class->head, true);
        if (class->reserved) {
            class->span->sets->free[class->first / 64] |= class->reserved;
            count_free(cache, class->span, count_bits(class->reserved), true);
            class->reserved = 0;
        }
        disown_spans(cache, index);
    }
}
