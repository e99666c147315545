// Tells a debugger of the blocks that it has asked about. See abi/services.py.
#include "intercept/alloc_events.h"
#include "heap/heap.h"
#include "intercept/intercept.h"
#include "journal/debugger.h"
#include "pools/pools.h"
#include "pools/regions.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"

#define services ((struct services *)SERVICES)

_Static_assert(sizeof(struct check_request) == CHECK_REQUEST_SIZE,
               "debugger_check.S has this size too");
_Static_assert(INTERCEPTOR_MEMBERS * sizeof(u64) <= SERVICES_AT - DISPATCH_AT &&
                   SERVICES_AT + sizeof *services <= CHECK_TABLE_AT + LINE_OFFSETS_AT,
               "they overlap");

static interceptor *observed[INTERCEPTOR_MEMBERS];
static const struct observed_block no_block;

static BREAKPOINT void adi_heap_hook(const struct observed_block *freed,
                                     const struct observed_block *made)
{
}

void offer_services(void)
{
#if HAS_ATTACH
    services->check = (u64)debugger_check_entry;
#endif
    services->slow_path = (u64)slow_path_entry;
    services->fork_hook = (u64)adi_fork_hook;
    services->exec_hook = (u64)adi_exec_hook;
    services->heap_hook = (u64)adi_heap_hook;
    services->stack_hook = (u64)adi_stack_hook;
    services->subscription = (u64)&subscription;
    services->filters = (u64)block_filters;
    services->observers = (u64)observers;
    services->observed = (u64)observed;
}

static bool is_wanted(const struct observed_block *block)
{
    return block->serial && (block->filters || subscription.every || is_subscribed(block->serial));
}

static struct observed_block block_of(u64 address, struct slot record)
{
    return (struct observed_block){.address = address,
                                   .serial = SLOT_SERIAL(record),
                                   .size = SLOT_SIZE(record),
                                   .allocated = SLOT_ALLOCATED(record)};
}

static struct observed_block pool_block_of(const struct pool_block *record, u32 event)
{
    struct observed_block block = block_of(tagged(record->offset, SLOT_VERSION(*record)),
                                           (struct slot){record->low, record->high});
    block.untagged = !!(record->flags & POOL_UNTAGGED);
    block.filters = filters_for(&block, event);
    return block;
}

static void add_to_snapshot(const struct pool_block *record, void *argument)
{
    struct pool_snapshot *snapshot = argument;
    for (u32 i = 0; i < snapshot->count; i++)
        if (snapshot->live[i].record == record)
            return;
    struct observed_block block = pool_block_of(record, FILTER_FREED);
    if (!is_wanted(&block) || snapshot->count == COUNT_OF(snapshot->live) ||
        (!is_subscribed(block.serial) && snapshot->filtered++ >= FILTERED_AT_ONCE))
        return;
    snapshot->live[snapshot->count].record = record;
    snapshot->live[snapshot->count++].block = block;
}

void before_pool_change(struct pool_snapshot *snapshot, u64 address, u64 size)
{
    snapshot->newest = header->serial;
    snapshot->count = snapshot->filtered = 0;
    u64 offset = header->pool_blocks ? pool_offset(address) : NOWHERE;
    if (offset == NOWHERE)
        return;
    const struct pool_block *named =
        live_pool_block(offset, in_views(address) ? version_of(address) : 0);
    if (!size && named)
        size = SLOT_SIZE(*named);
    visit_pool_blocks(offset, min(size, HEAP_LIMIT - offset), add_to_snapshot, snapshot);
}

// `stack` is for blocks that have ended with the block from malloc around them. A call that ends
// many blocks which only filters choose is reported once.
static void report_ended(const struct pool_snapshot *snapshot, u32 stack)
{
    u32 reported = 0;
    for (u32 i = 0; i < snapshot->count; i++) {
        const struct pool_block *record = snapshot->live[i].record;
        struct observed_block block = snapshot->live[i].block;
        if (pool_block_lives(record) && SLOT_SERIAL(*record) == block.serial)
            continue;
        block.freed = SLOT_FREED(*record) ?: stack;
        block.filters &= ~reported;
        reported |= block.filters;
        if (is_wanted(&block))
            adi_heap_hook(&block, &no_block);
    }
}

void after_pool_change(const struct pool_snapshot *snapshot, u64 made)
{
    report_ended(snapshot, 0);
    u64 offset = made ? pool_offset(made) : NOWHERE;
    const struct pool_block *record = offset == NOWHERE ? NULL : live_pool_block(offset, 0);
    if (record && record->offset == offset && SLOT_SERIAL(*record) > snapshot->newest) {
        struct observed_block block = pool_block_of(record, FILTER_MADE);
        if (is_wanted(&block))
            adi_heap_hook(&no_block, &block);
    }
}

void observe_custom_block(const struct annotation *custom)
{
    if (!is_observed())
        return;
    struct observed_block block = {.address = custom->address,
                                   .serial = custom->serial,
                                   .size = custom->size,
                                   .allocated = custom->allocated,
                                   .freed = custom->freed,
                                   .untagged = true};
    block.filters = filters_for(&block, custom->live ? FILTER_MADE : FILTER_FREED);
    if (is_wanted(&block))
        adi_heap_hook(custom->live ? &no_block : &block, custom->live ? &block : &no_block);
}

static u64 block_returned(u64 number, u64 first, u64 result)
{
    switch (number) {
    case INTERCEPTOR_POSIX_MEMALIGN:
        return (int)result ? 0 : *(u64 *)first;
    case INTERCEPTOR_XALLOCX:
        return first;
    }
    return only_releases(number) ? 0 : result;
}

INLINE bool is_operator(u64 number)
{
    return (number >= INTERCEPTOR_NEW && number <= INTERCEPTOR_DELETE_ARRAY) ||
           (number >= INTERCEPTOR_DELETE_SIZED && number <= INTERCEPTOR_FREE_WITH_ALIGNMENT);
}

INLINE bool only_asks(u64 number)
{
    return number == INTERCEPTOR_MALLOC_USABLE_SIZE ||
           (number >= INTERCEPTOR_SALLOCX && !only_releases(number));
}

// 0 if another thread has already used the slot again.
static u32 freed_stack(const struct observed_block *block)
{
    u64 start;
    struct slot record = malloc_block_at(offset_of(block->address), &start);
    return SLOT_SERIAL(record) == block->serial ? SLOT_FREED(record) : 0;
}

CALLED_FROM_ASSEMBLY u64 observe(u64 first, u64 second, u64 third, u64 fourth, u64 fifth,
                                 void *original, u64 number)
{
    // Operators that are passed on reach malloc and free, and are observed there.
    if (only_asks(number) || (is_operator(number) && state_has(STATE_OWN_OPERATORS)))
        return observed[number](first, second, third, fourth, fifth, original);
    struct observed_block old = block_of(first, live_record(first));
    struct pool_snapshot inner;
    before_pool_change(&inner, old.serial ? first : 0, old.size);

    u64 result = observed[number](first, second, third, fourth, fifth, original);

    u64 address = block_returned(number, first, result);
    struct observed_block fresh = block_of(address, live_record(address));
    if (SLOT_SERIAL(live_record(first)) != old.serial) {
        old.freed = freed_stack(&old);
        old.filters = filters_for(&old, FILTER_FREED);
        report_ended(&inner, old.freed);
    } else if (address != first) {
        old = no_block;
    }
    fresh.filters = filters_for(&fresh, FILTER_MADE);
    if (is_wanted(&old) || is_wanted(&fresh))
        adi_heap_hook(&old, &fresh);
    return result;
}
