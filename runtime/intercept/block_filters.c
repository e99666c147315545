// Decides which blocks a debugger wants to hear of. See abi/services.py.
//
// Only the debugger can tell whether a stack is at some function or line. Its answers are cached
// by the frames that they depended on, so it is asked about once for each site.
#include "intercept/block_filters.h"
#include "base/state.h"
#include "unwind/stacks.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"

#define ANSWER_BITS 16

struct subscription subscription;
struct block_filter block_filters[MOST_FILTERS];

// The low half of a digest, then the filters. One word, since threads share it without a lock.
static u64 answers[1 << ANSWER_BITS];

BREAKPOINT void adi_stack_hook(struct stack_question *question) {}

bool is_subscribed(u64 serial)
{
    const u64 *serials = (const u64 *)subscription.serials;
    for (u32 i = 0; i < MOST_SERIALS && serials[i]; i++)
        if (serials[i] == serial)
            return true;
    return false;
}

static u64 mix(u64 digest, u64 word)
{
    digest = scramble(digest ^ word);
    digest = scramble(digest ^ digest >> 32);
    return (digest ^ digest >> 32) | 1;
}

static bool recall(u64 digest, u32 *filters)
{
    u64 answer = load_acquire(&answers[digest >> (64 - ANSWER_BITS)]);
    *filters = answer;
    return answer >> 32 == (u32)digest;
}

static void remember(u64 digest, u32 filters)
{
    store_release(&answers[digest >> (64 - ANSWER_BITS)], digest << 32 | filters);
}

static NOINLINE u32 filters_of_new_stack(u32 id, u64 seed)
{
    const struct stack_header *stack = stack_at(id);
    if (stack->thread)
        stack = stack_at(*stack_words(stack));
    u64 digests[MAX_FRAMES], digest = seed;
    u32 filters;
    for (u32 i = 0; i < stack->count; i++)
        if (recall(digests[i] = digest = mix(digest, stack_words(stack)[i]), &filters))
            return filters;
    struct stack_question question = {.stack = id};
    adi_stack_hook(&question);
    if (question.depth && question.depth <= stack->count)
        remember(digests[question.depth - 1], question.filters);
    return question.filters;
}

static u32 filters_of_stack(u32 id)
{
    u64 seed = mix(0, subscription.generation), digest = mix(~seed, id);
    u32 filters = 0;
    if (id && !recall(digest, &filters))
        remember(digest, filters = filters_of_new_stack(id, seed));
    return filters;
}

static bool takes(const struct block_filter *filter, const struct observed_block *block)
{
    if (block->size < filter->least || block->size > filter->most)
        return false;
    if (filter->thread &&
        (!block->allocated || filter->thread != (stack_at(block->allocated)->thread ?: 1)))
        return false;
    return !(filter->flags & FILTER_BY_STACK) ||
           filters_of_stack(block->allocated) >> (filter - block_filters) & 1;
}

static void log_serial(struct block_filter *filter, u64 position, u64 serial)
{
    if (!position) {
        long log = map_memory(0, MOST_LOGGED * sizeof serial, READ_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
        filter->log = failed(log) ? 0 : log;
    }
    if (filter->log && position < MOST_LOGGED)
        ((u64 *)filter->log)[position] = serial;
}

u32 filters_for(const struct observed_block *block, u32 event)
{
    u32 chosen = 0;
    for (u32 left = block->serial ? subscription.filters : 0; left; left &= left - 1) {
        struct block_filter *filter = &block_filters[__builtin_ctz(left)];
        if (!(filter->flags & event) || !takes(filter, block))
            continue;
        u64 before = event == FILTER_MADE ? fetch_add(&filter->seen, 1) : 0;
        if (filter->flags & FILTER_LOG)
            log_serial(filter, before, block->serial);
        else if (!filter->nth || filter->nth == before + 1)
            chosen |= left & -left;
    }
    return chosen;
}
