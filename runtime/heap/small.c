// Small blocks. Each thread takes slots from spans of its own, so the common path has no lock.
//
// A freed slot waits in a short ring, which delays reuse yet keeps it in the cache. Once it has
// had every version it stays in the quarantine until that is full: only after its release can a
// stale pointer match it again.
#include "heap/small.h"
#include "heap/shadow.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"

static struct span_state *idle_spans[SMALL_CLASSES]; // wholly free and unowned; under heap_lock
static u64 quarantine_total;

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

static void list_span(struct size_class *class, struct span_state *span)
{
    // Behind the first, which is the one being used up.
    struct span_state *first = class->partial;
    span->listed = true;
    span->previous = first;
    span->next = first ? first->next : NULL;
    if (span->next)
        span->next->previous = span;
    if (first)
        first->next = span;
    else
        class->partial = span;
}

static void unlist_span(struct size_class *class, struct span_state *span)
{
    span->listed = false;
    if (span->next)
        span->next->previous = span->previous;
    if (span->previous)
        span->previous->next = span->next;
    else
        class->partial = span->next;
}

// No slot is in use, so the span's memory may go. Its owner keeps it while slots are quarantined.
static NOINLINE void put_span_aside(struct size_class *class, struct span_state *span, bool locked)
{
    if (!locked)
        lock(&heap_lock);
    if (!span->idle)
        span_idle(span);
    if (!span->quarantined_count) {
        unlist_span(class, span);
        span->owner = NULL;
        span->next = idle_spans[span->class];
        idle_spans[span->class] = span;
    }
    if (!locked)
        unlock(&heap_lock);
}

static NOINLINE void resume_span(struct span_state *span)
{
    lock(&heap_lock);
    span_busy(span);
    unlock(&heap_lock);
}

INLINE void count_free(struct cache *cache, struct span_state *span, u32 count, bool locked)
{
    struct size_class *class = &cache->classes[span->class];
    span->free_count += count;
    if (unlikely(!span->listed))
        list_span(class, span);
    // A span that is still on the returned stack stays, or its next owner would find it there.
    if (unlikely(span->free_count + span->quarantined_count == span->slots) &&
        span != class->partial && !load_acquire(&span->has_returned)) {
        put_span_aside(class, span, locked);
    }
}

INLINE void evict_oldest(struct cache *cache, struct size_class *class)
{
    u32 handle = class->ring[class->head++ % RING_SIZE], index = handle % MAX_SLOTS;
    struct span_state *span = handle_span(handle);
    span->sets->free[index / 64] |= 1UL << index % 64;
    count_free(cache, span, 1, false);
}

static void announce_returned(struct span_state *span, struct cache *owner)
{
    do
        span->next_returned = load_acquire(&owner->returned);
    while (!compare_and_swap(&owner->returned, span->next_returned, span));
}

// has_returned is 1 while the span is on its owner's stack, plus 2 for each thread that is in the
// middle of returning a slot. Either keeps the span with its owner.
static NOINLINE void return_slot(struct span_state *span, u32 index)
{
    fetch_add(&span->has_returned, 2);
    fetch_or(&span->sets->returned[index / 64], 1UL << index % 64);
    if (!(load_acquire(&span->has_returned) & 1) && !(fetch_or(&span->has_returned, 1) & 1))
        announce_returned(span, span->owner);
    fetch_add(&span->has_returned, -2);
}

void collect_returned(struct cache *cache, bool locked)
{
    struct span_state *next =
        load_acquire(&cache->returned) ? exchange(&cache->returned, NULL) : NULL;
    for (struct span_state *span; (span = next);) {
        next = span->next_returned;
        fetch_add(&span->has_returned, -1);
        u32 count = 0;
        for (u32 word = 0; word * 64 < span->slots; word++) {
            if (!load_acquire(&span->sets->returned[word]))
                continue;
            u64 slots = exchange(&span->sets->returned[word], 0);
            span->sets->free[word] |= slots;
            count += count_bits(slots);
        }
        if (count)
            count_free(cache, span, count, locked);
    }
}

static u64 quarantine_cost(const struct span_state *span)
{
    return span->slot_size + (1 + span->depth) * sizeof(struct slot);
}

static void release_oldest_span(struct cache *cache)
{
    struct span_state *span = cache->quarantine_first;
    u32 count = span->quarantined_count;
    cache->quarantine_first = span->next_quarantined;
    cache->quarantine_bytes -= count * quarantine_cost(span);
    span->quarantined_count = 0;
    for (u32 word = 0; word * 64 < span->slots; word++) {
        span->sets->free[word] |= span->sets->quarantined[word];
        span->sets->released[word] |= span->sets->quarantined[word];
        span->sets->quarantined[word] = 0;
    }
    count_free(cache, span, count, false);
}

// The total is shared between threads, so each adds its part in batches.
static u64 declare_quarantined(struct cache *cache, u64 lump)
{
    long change = cache->quarantine_bytes - cache->quarantine_declared;
    if ((u64)(change < 0 ? -change : change) < lump)
        return load_acquire(&quarantine_total) + change;
    cache->quarantine_declared = cache->quarantine_bytes;
    return fetch_add(&quarantine_total, change) + change;
}

// The version for a slot that has had them all: 0 if it must be quarantined first.
static NOINLINE u32 wrap_or_quarantine(struct cache *cache, struct span_state *span, u32 index)
{
    u64 bit = 1UL << index % 64, *released = &span->sets->released[index / 64];
    if (*released & bit || quarantine_cost(span) * 16 > settings.quarantine) {
        *released &= ~bit;
        return next_version(span, index, true);
    }
    // A thread keeps a share of its own, in case others have filled the quarantine and gone quiet.
    while (declare_quarantined(cache, 64 * KIB) > settings.quarantine &&
           cache->quarantine_bytes > settings.quarantine / 64) {
        release_oldest_span(cache);
    }
    span->sets->quarantined[index / 64] |= bit;
    cache->quarantine_bytes += quarantine_cost(span);
    if (!span->quarantined_count++) {
        span->next_quarantined = NULL;
        if (cache->quarantine_first)
            cache->quarantine_last->next_quarantined = span;
        else
            cache->quarantine_first = span;
        cache->quarantine_last = span;
    }
    return 0;
}

static struct span_state *acquire_span(u32 class)
{
    if (!idle_spans[class])
        collect_from_ended_threads();
    if (!within_allowance(class_size(class)))
        return NULL;
    struct span_state *span = idle_spans[class];
    if (span) {
        idle_spans[class] = span->next;
    } else if ((span = new_span(class_size(class), class, 0))) {
        span->free_count = span->slots;
        for (u32 first = 0; first < span->slots; first += 64)
            span->sets->free[first / 64] = -1UL >> (64 - min(64, span->slots - first));
    }
    if (span)
        span_busy(span);
    return span;
}

static NOINLINE bool refill(struct cache *cache, u32 class_index)
{
    struct size_class *class = &cache->classes[class_index];
    collect_returned(cache, false);
    // With no free since the last span was begun, the slots in the ring have waited long enough.
    while (class->tail == class->tail_at_refill && class->head != class->tail)
        evict_oldest(cache, class);
    class->tail_at_refill = class->tail;
    if (class->partial)
        return true;
    lock(&heap_lock);
    struct span_state *span = acquire_span(class_index);
    if (span) {
        span->owner = cache;
        list_span(class, span);
    }
    unlock(&heap_lock);
    return span;
}

INLINE void warm_history(const struct span_state *span, u32 index)
{
    __builtin_prefetch(slot_history(span, index, SLOT_TURN(*slot_record(span, index))));
}

// The processor cannot foresee the next block, since that will be in another view.
INLINE void warm_slot(const struct span_state *span, u32 index)
{
    __builtin_prefetch((void *)tagged(slot_offset(span, index), 0));
    __builtin_prefetch(slot_record(span, index + 2 * LINE / sizeof(struct slot)));
    warm_history(span, index);
}

// Slots leave a span in address order, which keeps blocks that are made together close together.
INLINE struct slot_ref take_slot(struct cache *cache, u32 class_index)
{
    struct size_class *class = &cache->classes[class_index];
    if (class->tail - class->head > reuse_delay(class_index)) {
        u32 handle = class->ring[class->head++ % RING_SIZE];
        return (struct slot_ref){handle_span(handle), handle % MAX_SLOTS};
    }
    if (unlikely(!class->partial) && !refill(cache, class_index))
        return (struct slot_ref){NULL, 0};
    struct span_state *span = class->partial;
    u64 *free = span->sets->free;
    u32 word = class->word;
    while (!free[word])
        word = (word + 1) % COUNT_OF(span->sets->free);
    u32 index = word * 64 + __builtin_ctzl(free[word]);
    free[word] &= free[word] - 1;
    class->word = word;
    if (free[word])
        warm_slot(span, word * 64 + __builtin_ctzl(free[word]));
    if (unlikely(!--span->free_count)) {
        unlist_span(class, span);
        class->word = 0;
        if (class->partial && class->partial->idle)
            resume_span(class->partial);
    }
    return (struct slot_ref){span, index};
}

u64 small_allocate(struct cache *cache, u64 fit, const struct alloc_info *info)
{
    for (u32 class = class_of(fit);;) {
        struct slot_ref slot = take_slot(cache, class);
        if (unlikely(!slot.span))
            return 0;
        u32 version = next_version(slot.span, slot.index, false);
        if (unlikely(!version) && !(version = wrap_or_quarantine(cache, slot.span, slot.index)))
            continue;
        u64 offset = start_of(slot);
        record_allocation(slot.span, slot.index, version, info);
        set_shadow_live(offset, info->size, version);
        return tagged(offset, version);
    }
}

void small_release(struct cache *cache, struct span_state *span, u32 index)
{
    if (unlikely(span->owner != cache)) {
        return_slot(span, index);
        return;
    }
    struct size_class *class = &cache->classes[span->class];
    if (class->tail - class->head == ring_limit(span->class))
        evict_oldest(cache, class);
    warm_history(span, index);
    class->ring[class->tail++ % RING_SIZE] = handle_of(span, index);
}

// The thread is ending. What it leaves goes to the next new thread.
void retire_cache(struct cache *cache)
{
    collect_returned(cache, false);
    declare_quarantined(cache, 0);
}
