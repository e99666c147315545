// Small blocks. Each thread takes slots from spans of its own, so the common path has no lock.
//
// A freed slot waits in a short ring, which delays reuse yet keeps it in the cache. Once it has
// had every version it is parked, and rests until the quarantine is full: only after that can a
// stale pointer match it again.
#include "heap/shadow.h"
#include "heap/thread_cache.h"

static struct slab *idle_spans[SLAB_CLASSES]; // wholly free and unowned; under heap_lock
static u64 parked_total;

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

static void list_span(struct size_class *class, struct slab *slab)
{
    // Behind the first, which is the one being used up.
    struct slab *first = class->partial;
    slab->listed = true;
    slab->previous = first;
    slab->next = first ? first->next : NULL;
    if (slab->next)
        slab->next->previous = slab;
    *(first ? &first->next : &class->partial) = slab;
}

static void unlist_span(struct size_class *class, struct slab *slab)
{
    slab->listed = false;
    if (slab->next)
        slab->next->previous = slab->previous;
    *(slab->previous ? &slab->previous->next : &class->partial) = slab->next;
}

// No slot is in use, so the span's memory may go. Its owner keeps it while slots are parked.
static NOINLINE void put_span_aside(struct size_class *class, struct slab *slab, bool locked)
{
    if (!locked)
        lock(&heap_lock);
    if (!slab->idle)
        span_idle(slab);
    if (!slab->parked_count) {
        unlist_span(class, slab);
        slab->owner = NULL;
        slab->next = idle_spans[slab->class];
        idle_spans[slab->class] = slab;
    }
    if (!locked)
        unlock(&heap_lock);
}

static NOINLINE void resume_span(struct slab *slab)
{
    lock(&heap_lock);
    span_busy(slab);
    unlock(&heap_lock);
}

INLINE void count_free(struct cache *cache, struct slab *slab, u32 count, bool locked)
{
    struct size_class *class = &cache->classes[slab->class];
    slab->free_count += count;
    if (unlikely(!slab->listed))
        list_span(class, slab);
    // A span that is still on the returned stack stays, or its next owner would find it there.
    if (unlikely(slab->free_count + slab->parked_count == slab->span.slots) &&
        slab != class->partial && !load_acquire(&slab->has_returned)) {
        put_span_aside(class, slab, locked);
    }
}

INLINE void evict_oldest(struct cache *cache, struct size_class *class)
{
    u32 handle = class->ring[class->head++ % RING_SIZE], index = handle % MAX_SLOTS;
    struct slab *slab = handle_slab(handle);
    slab->sets->free[index / 64] |= 1UL << index % 64;
    count_free(cache, slab, 1, false);
}

static void announce_returned(struct slab *slab, struct cache *owner)
{
    do
        slab->next_returned = load_acquire(&owner->returned);
    while (!compare_and_swap(&owner->returned, slab->next_returned, slab));
}

// has_returned is 1 while the span is on its owner's stack, plus 2 for each thread that is in the
// middle of returning a slot. Either keeps the span with its owner.
static NOINLINE void return_slot(struct slab *slab, u32 index)
{
    fetch_add(&slab->has_returned, 2);
    fetch_or(&slab->sets->returned[index / 64], 1UL << index % 64);
    if (!(load_acquire(&slab->has_returned) & 1) && !(fetch_or(&slab->has_returned, 1) & 1))
        announce_returned(slab, slab->owner);
    fetch_add(&slab->has_returned, -2);
}

void collect_returned(struct cache *cache, bool locked)
{
    struct slab *next = load_acquire(&cache->returned) ? exchange(&cache->returned, NULL) : NULL;
    for (struct slab *slab; (slab = next);) {
        next = slab->next_returned;
        fetch_add(&slab->has_returned, -1);
        u32 count = 0;
        for (u32 word = 0; word * 64 < slab->span.slots; word++) {
            if (!load_acquire(&slab->sets->returned[word]))
                continue;
            u64 slots = exchange(&slab->sets->returned[word], 0);
            slab->sets->free[word] |= slots;
            count += count_bits(slots);
        }
        if (count)
            count_free(cache, slab, count, locked);
    }
}

static u64 parking_cost(const struct slab *slab)
{
    return slab->span.slot_size + (1 + slab->span.depth) * sizeof(struct slot);
}

static void wake_oldest_parked(struct cache *cache)
{
    struct slab *slab = cache->parked_first;
    u32 count = slab->parked_count;
    cache->parked_first = slab->next_parked;
    cache->parked_bytes -= count * parking_cost(slab);
    slab->parked_count = 0;
    for (u32 word = 0; word * 64 < slab->span.slots; word++) {
        slab->sets->free[word] |= slab->sets->parked[word];
        slab->sets->rested[word] |= slab->sets->parked[word];
        slab->sets->parked[word] = 0;
    }
    count_free(cache, slab, count, false);
}

// The total is shared between threads, so each adds its part in lumps.
static u64 declare_parked(struct cache *cache, u64 lump)
{
    long change = cache->parked_bytes - cache->parked_declared;
    if ((u64)(change < 0 ? -change : change) < lump)
        return load_acquire(&parked_total) + change;
    cache->parked_declared = cache->parked_bytes;
    return fetch_add(&parked_total, change) + change;
}

// The version for a slot that has had them all: 0 if it must rest first.
static NOINLINE u32 wrap_or_park(struct cache *cache, struct slab *slab, u32 index)
{
    u64 bit = 1UL << index % 64, *rested = &slab->sets->rested[index / 64];
    if (*rested & bit || parking_cost(slab) * 16 > settings.quarantine) {
        *rested &= ~bit;
        return next_version(slab, index, true);
    }
    // A thread keeps a share of its own, in case others have filled the quarantine and gone quiet.
    while (declare_parked(cache, 64 * KIB) > settings.quarantine &&
           cache->parked_bytes > settings.quarantine / 64) {
        wake_oldest_parked(cache);
    }
    slab->sets->parked[index / 64] |= bit;
    cache->parked_bytes += parking_cost(slab);
    if (!slab->parked_count++) {
        slab->next_parked = NULL;
        *(cache->parked_first ? &cache->parked_last->next_parked : &cache->parked_first) = slab;
        cache->parked_last = slab;
    }
    return 0;
}

static struct slab *acquire_span(u32 class)
{
    if (!idle_spans[class])
        collect_from_ended_threads();
    if (!within_allowance(class_size(class)))
        return NULL;
    struct slab *slab = idle_spans[class];
    if (slab) {
        idle_spans[class] = slab->next;
    } else if ((slab = new_span(class_size(class), class, 0))) {
        slab->free_count = slab->span.slots;
        for (u32 first = 0; first < slab->span.slots; first += 64)
            slab->sets->free[first / 64] = -1UL >> (64 - min(64, slab->span.slots - first));
    }
    if (slab)
        span_busy(slab);
    return slab;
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
    struct slab *slab = acquire_span(class_index);
    if (slab) {
        slab->owner = cache;
        list_span(class, slab);
    }
    unlock(&heap_lock);
    return slab;
}

INLINE void warm_history(const struct slab *slab, u32 index)
{
    __builtin_prefetch(slot_history(slab, index, SLOT_TURN(*slot_record(slab, index))));
}

// The processor cannot foresee the next block, since that will be in another view.
INLINE void warm_slot(const struct slab *slab, u32 index)
{
    __builtin_prefetch((void *)stamp(slot_offset(slab, index), 0));
    __builtin_prefetch(slot_record(slab, index + 2 * LINE / sizeof(struct slot)));
    warm_history(slab, index);
}

// Slots leave a span in address order, which keeps blocks that are made together close together.
INLINE struct place take_slot(struct cache *cache, u32 class_index)
{
    struct size_class *class = &cache->classes[class_index];
    if (class->tail - class->head > reuse_delay(class_index)) {
        u32 handle = class->ring[class->head++ % RING_SIZE];
        return (struct place){handle_slab(handle), handle % MAX_SLOTS};
    }
    if (unlikely(!class->partial) && !refill(cache, class_index))
        return (struct place){NULL, 0};
    struct slab *slab = class->partial;
    u64 *free = slab->sets->free;
    u32 word = class->word;
    while (!free[word])
        word = (word + 1) % COUNT_OF(slab->sets->free);
    u32 index = word * 64 + __builtin_ctzl(free[word]);
    free[word] &= free[word] - 1;
    class->word = word;
    if (free[word])
        warm_slot(slab, word * 64 + __builtin_ctzl(free[word]));
    if (unlikely(!--slab->free_count)) {
        unlist_span(class, slab);
        class->word = 0;
        if (class->partial && class->partial->idle)
            resume_span(class->partial);
    }
    return (struct place){slab, index};
}

u64 slab_allocate(struct cache *cache, u64 fit, const struct birth *birth)
{
    for (u32 class = class_of(fit);;) {
        struct place place = take_slot(cache, class);
        if (unlikely(!place.slab))
            return 0;
        u32 version = next_version(place.slab, place.index, false);
        if (unlikely(!version) && !(version = wrap_or_park(cache, place.slab, place.index)))
            continue;
        u64 offset = slot_offset(place.slab, place.index);
        record_birth(place.slab, place.index, version, birth);
        paint_live(offset, birth->size, version);
        return stamp(offset, version);
    }
}

void slab_release(struct cache *cache, struct slab *slab, u32 index)
{
    if (unlikely(slab->owner != cache)) {
        return_slot(slab, index);
        return;
    }
    struct size_class *class = &cache->classes[slab->class];
    if (class->tail - class->head == ring_limit(slab->class))
        evict_oldest(cache, class);
    warm_history(slab, index);
    class->ring[class->tail++ % RING_SIZE] = handle_of(slab, index);
}

// The thread is ending. What it leaves goes to the next new thread.
void retire_cache(struct cache *cache)
{
    collect_returned(cache, false);
    declare_parked(cache, 0);
}
