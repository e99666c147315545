// After a detach the stubs stay, since threads may be inside them, and so do our blocks. A dormant
// runtime reports nothing and gives out no new blocks, but still frees, resizes and forks its own.
#include "attach/detach.h"
#include "base/state.h"

typedef u64 interceptor(u64, u64, u64, u64, u64, void *original);

#define NOBODY (-1U)

static u64 attached_interceptors[INTERCEPTOR_MEMBERS];
static bool detached;

static u64 realloc_detached(u64 address, u64 size, u64 third, u64 fourth, u64 fifth, void *original)
{
    interceptor *chosen =
        (interceptor *)(address ? attached_interceptors[INTERCEPTOR_REALLOC] : (u64)call_original);
    return chosen(address, size, third, fourth, fifth, original);
}

static bool serves_old_blocks(u32 number)
{
    switch (number) {
    case INTERCEPTOR_FREE:
    case INTERCEPTOR_MALLOC_USABLE_SIZE:
    case INTERCEPTOR_DELETE:
    case INTERCEPTOR_DELETE_ARRAY:
        return true;
    }
    return number >= INTERCEPTOR_FREE_SIZED;
}

void detach_runtime(void)
{
    settings.only_pid = NOBODY;
    turn_checks_off();
    for (u32 number = 0; number < INTERCEPTOR_MEMBERS && !detached; number++) {
        attached_interceptors[number] = interceptors[number];
        if (!serves_old_blocks(number))
            interceptors[number] =
                number == INTERCEPTOR_REALLOC ? (u64)realloc_detached : (u64)call_original;
    }
    detached = true;
}

void attach_runtime(void)
{
    for (u32 number = 0; number < INTERCEPTOR_MEMBERS && detached; number++)
        interceptors[number] = attached_interceptors[number];
    detached = false;
    if (header->shadow == SHADOW) {
        *dispatch =
            (struct dispatch_table){LINE_MASK, TAG_MASK, PLAIN_TAG_MASK, dispatch->slow_path};
        header->flags &= ~STATE_CHECKS_OFF;
    }
}
