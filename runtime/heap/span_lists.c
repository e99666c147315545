// Passes small spans and their free slots between threads.
#include "heap/span_lists.h"
#include "heap/huge_pages.h"
#include "heap/quarantine.h"
#include "heap/spans.h"

// Both under heap_lock.
static struct span_state *idle_spans[SMALL_CLASSES]; // wholly free, and without an owner
static struct cache unowned; // has the partly used spans that were taken from idle threads

static void list_span(struct cache *cache, struct span_state *span)
{
    // Behind the first, which is the one being used up.
    struct span_state *first = cache->partial[span->class];
    span->listed = true;
    span->previous = first;
    span->next = first ? first->next : NULL;
    if (span->next)
        span->next->previous = span;
    if (first)
        first->next = span;
    else
        cache->partial[span->class] = span;
}

static void unlist_span(struct cache *cache, struct span_state *span)
{
    span->listed = false;
    if (span->next)
        span->next->previous = span->previous;
    if (span->previous)
        span->previous->next = span->next;
    else
        cache->partial[span->class] = span->next;
}

// No slot is in use, so the span's memory may go. Its owner keeps it while slots are quarantined.
static NOINLINE void put_span_aside(struct cache *cache, struct span_state *span, bool locked)
{
    if (!locked)
        lock(&heap_lock);
    if (!span->idle)
        span_idle(span);
    if (!span->quarantined_count) {
        unlist_span(cache, span);
        span->owner = NULL;
        span->next = idle_spans[span->class];
        idle_spans[span->class] = span;
    }
    if (!locked)
        unlock(&heap_lock);
}

void count_free(struct cache *cache, struct span_state *span, u32 count, bool locked)
{
    span->free_count += count;
    if (unlikely(!span->listed))
        list_span(cache, span);
    // A span that is still on the returned stack stays, or its next owner would find it there.
    if (unlikely(span->free_count + span->quarantined_count == span->slots) &&
        (span != cache->partial[span->class] || cache == &unowned) &&
        !load_acquire(&span->has_returned)) {
        put_span_aside(cache, span, locked);
    }
}

void count_taken(struct cache *cache, struct span_state *span, u32 count)
{
    if (!(span->free_count -= count))
        unlist_span(cache, span);
    if (unlikely(span->idle)) {
        lock(&heap_lock);
        span_busy(span);
        unlock(&heap_lock);
    }
}

static void announce_returned(struct span_state *span)
{
    struct cache *owner = load_acquire(&span->owner);
    do
        span->next_returned = load_acquire(&owner->returned);
    while (!compare_and_swap(&owner->returned, span->next_returned, span));
}

// has_returned is 1 while the span is on a stack of returned ones, plus 2 for each thread that is
// in the middle of returning a slot. Either keeps the span from being without an owner.
NOINLINE void return_slot(struct span_state *span, u32 index)
{
    fetch_add(&span->has_returned, 2);
    fetch_or(&span->sets->returned[index / 64], 1UL << index % 64);
    if (!(load_acquire(&span->has_returned) & 1) && !(fetch_or(&span->has_returned, 1) & 1))
        announce_returned(span);
    fetch_add(&span->has_returned, -2);
}

void collect_returned(struct cache *cache, bool locked)
{
    struct span_state *next =
        load_acquire(&cache->returned) ? exchange(&cache->returned, NULL) : NULL;
    for (struct span_state *span; (span = next);) {
        next = span->next_returned;
        if (load_acquire(&span->owner) != cache) { // it has changed hands since
            announce_returned(span);
            continue;
        }
        fetch_add(&span->has_returned, -1);
        u32 count = 0;
        for (u32 word = 0; word * 64 < span->slots; word++) {
            if (!load_acquire(&span->sets->returned[word]))
                continue;
            u64 slots = exchange(&span->sets->returned[word], 0);
            span->sets->free[word] |= slots;
            count += count_bits(slots);
        }
        if (count || span->listed)
            count_free(cache, span, count, locked);
    }
}

void collect_unowned(void) { collect_returned(&unowned, true); }

static void hand_over(struct span_state *span, struct cache *to)
{
    if (span->owner) {
        unlist_span(span->owner, span);
        move_quarantined(span, span->owner, to);
    }
    store_release(&span->owner, to);
    count_free(to, span, 0, true);
}

bool adopt_span(struct cache *cache, u32 class)
{
    collect_unowned();
    struct span_state *span = unowned.partial[class];
    if (!span && (span = idle_spans[class]))
        idle_spans[class] = span->next;
    if (!span)
        return false;
    if (span->idle)
        span_busy(span);
    hand_over(span, cache);
    return true;
}

void add_new_span(struct cache *cache, u32 class, u64 slot_size)
{
    struct span_state *span = new_span(slot_size, class, 0);
    if (!span)
        return;
    span->free_count = span->slots;
    for (u32 first = 0; first < span->slots; first += 64)
        span->sets->free[first / 64] = -1UL >> (64 - min(64, span->slots - first));
    span_busy(span);
    hand_over(span, cache);
}

void disown_spans(struct cache *cache, u32 class)
{
    while (cache->partial[class])
        hand_over(cache->partial[class], &unowned);
}
