// After a detach the stubs stay, since threads may be inside them, and so do our blocks. A dormant
// runtime reports nothing and gives out no new blocks, but still frees, resizes and forks its own.
#include "attach/attach.h"

typedef u64 routine(u64, u64, u64, u64, u64, void *original);
extern routine call_original;

#define NOBODY (-1U)

static u64 awake_routines[INTERCEPTOR_MEMBERS];
static bool dormant;

static u64 realloc_dormant(u64 address, u64 size, u64 third, u64 fourth, u64 fifth, void *original)
{
    routine *chosen = address ? (routine *)awake_routines[INTERCEPTOR_REALLOC] : call_original;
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

void fall_dormant(void)
{
    settings.only_pid = NOBODY;
    turn_checks_off();
    for (u32 number = 0; number < INTERCEPTOR_MEMBERS && !dormant; number++) {
        awake_routines[number] = gate_routines[number];
        if (!serves_old_blocks(number))
            gate_routines[number] =
                (u64)(number == INTERCEPTOR_REALLOC ? realloc_dormant : call_original);
    }
    dormant = true;
}

void wake(void)
{
    for (u32 number = 0; number < INTERCEPTOR_MEMBERS && dormant; number++)
        gate_routines[number] = awake_routines[number];
    dormant = false;
    if (header->shadow == SHADOW) {
        *gate = (struct dispatch_table){LINE_MASK, TAG_MASK, PLAIN_TAG_MASK, gate->slow_path};
        header->flags &= ~STATE_CHECKS_OFF;
    }
}
