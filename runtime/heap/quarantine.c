// A slot that has had every version stays in the quarantine until that is full: only after its
// release can a stale pointer match it again. Each thread queues the spans that have such slots.
#include "heap/quarantine.h"
#include "heap/span_lists.h"

static u64 quarantine_total;

static u64 quarantine_cost(const struct span_state *span)
{
    return span->slot_size + (1 + span->depth) * sizeof(struct slot);
}

static void enqueue_span(struct cache *cache, struct span_state *span)
{
    span->next_quarantined = NULL;
    span->previous_quarantined = cache->quarantine_last;
    if (cache->quarantine_last)
        cache->quarantine_last->next_quarantined = span;
    else
        cache->quarantine_first = span;
    cache->quarantine_last = span;
}

static void remove_span(struct cache *cache, struct span_state *span)
{
    struct span_state *before = span->previous_quarantined, *after = span->next_quarantined;
    *(before ? &before->next_quarantined : &cache->quarantine_first) = after;
    *(after ? &after->previous_quarantined : &cache->quarantine_last) = before;
    cache->quarantine_bytes -= span->quarantined_count * quarantine_cost(span);
}

static void release_oldest_span(struct cache *cache)
{
    struct span_state *span = cache->quarantine_first;
    u32 count = span->quarantined_count;
    remove_span(cache, span);
    span->quarantined_count = 0;
    for (u32 word = 0; word * 64 < span->slots; word++) {
        span->sets->free[word] |= span->sets->quarantined[word];
        span->sets->released[word] |= span->sets->quarantined[word];
        span->sets->quarantined[word] = 0;
    }
    count_free(cache, span, count, false);
}

// The total is shared between threads, so each adds its part in batches.
u64 declare_quarantined(struct cache *cache, u64 lump)
{
    long change = cache->quarantine_bytes - cache->quarantine_declared;
    if ((u64)(change < 0 ? -change : change) < lump)
        return load_acquire(&quarantine_total) + change;
    cache->quarantine_declared = cache->quarantine_bytes;
    return fetch_add(&quarantine_total, change) + change;
}

NOINLINE u32 wrap_or_quarantine(struct cache *cache, struct span_state *span, u32 index)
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
    if (!span->quarantined_count++)
        enqueue_span(cache, span);
    return 0;
}

void move_quarantined(struct span_state *span, struct cache *from, struct cache *to)
{
    if (!span->quarantined_count)
        return;
    remove_span(from, span);
    enqueue_span(to, span);
    to->quarantine_bytes += span->quarantined_count * quarantine_cost(span);
    declare_quarantined(from, 0);
    declare_quarantined(to, 0);
}
