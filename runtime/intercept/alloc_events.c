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

static BREAKPOINT void adi_heap_hook(u64 old, u64 old_serial, u64 fresh, u64 fresh_serial, u64 size)
{
}

void offer_services(void)
{
    services->check = (u64)debugger_check_entry;
    services->slow_path = (u64)slow_path_entry;
    services->fork_hook = (u64)adi_fork_hook;
    services->exec_hook = (u64)adi_exec_hook;
    services->heap_hook = (u64)adi_heap_hook;
    services->observers = (u64)observers;
    services->observed = (u64)observed;
}

static bool is_wanted(u64 serial)
{
    const u64 *serials = (const u64 *)services->serials;
    for (u32 i = 0; i < MOST_SERIALS && serials[i]; i++)
        if (serials[i] == serial)
            return true;
    return serial && services->every;
}

// The tagged block that starts here, if a debugger wants to hear of it; otherwise all zero.
struct pool_event pool_event_of(u64 address)
{
    bool asked = services->every || *(const u64 *)services->serials;
    u64 offset = asked ? pool_offset(address) : NOWHERE;
    const struct pool_block *block = offset == NOWHERE ? NULL : live_pool_block(offset, 0);
    if (!block || block->offset != offset || block->flags & POOL_UNTAGGED ||
        !is_wanted(SLOT_SERIAL(*block)))
        return (struct pool_event){0};
    return (struct pool_event){tagged(offset, SLOT_VERSION(*block)), SLOT_SERIAL(*block),
                               SLOT_SIZE(*block)};
}

void observe_pool(struct pool_event freed, struct pool_event made)
{
    if (freed.serial || made.serial)
        adi_heap_hook(freed.address, freed.serial, made.address, made.serial, made.size);
}

static u64 block_returned(u64 number, u64 first, u64 result)
{
    switch (number) {
    case INTERCEPTOR_POSIX_MEMALIGN:
        return (int)result ? 0 : *(u64 *)first;
    case INTERCEPTOR_XALLOCX:
        return first;
    case INTERCEPTOR_FREE:
    case INTERCEPTOR_DELETE:
    case INTERCEPTOR_DELETE_ARRAY:
    case INTERCEPTOR_FREE_SIZED:
    case INTERCEPTOR_OWN_DELETE:
    case INTERCEPTOR_OWN_DELETE_ARRAY:
        return 0;
    }
    return result;
}

CALLED_FROM_ASSEMBLY u64 observe(u64 first, u64 second, u64 third, u64 fourth, u64 fifth,
                                 void *original, u64 number)
{
    u64 old = SLOT_SERIAL(live_record(first));
    u64 result = observed[number](first, second, third, fourth, fifth, original);
    u64 address = block_returned(number, first, result);
    struct slot fresh = live_record(address);
    if (address != first && SLOT_SERIAL(live_record(first)) == old)
        old = 0;
    if (is_wanted(old) || is_wanted(SLOT_SERIAL(fresh)))
        adi_heap_hook(first, old, address, SLOT_SERIAL(fresh), SLOT_SIZE(fresh));
    return result;
}
