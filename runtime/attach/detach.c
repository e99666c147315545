// Detaches the runtime. The stubs stay, since threads may be inside them, and so do tagged blocks.
// It then reports nothing and gives out no new blocks, but still frees, resizes and forks its own.
#include "attach/detach.h"
#include "intercept/intercept.h"

#define NOBODY (-1U)

static u64 attached_interceptors[INTERCEPTOR_MEMBERS];
static bool detached;

HANDLER(realloc_detached, address, size)
{
    interceptor *attached = (interceptor *)attached_interceptors[INTERCEPTOR_REALLOC];
    return address ? attached(address, size, 0, 0, 0, original) : ORIGINAL(0, size);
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
    turn_checks_on();
}
