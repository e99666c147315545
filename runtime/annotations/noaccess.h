// Bytes that the program has marked as inaccessible.
#pragma once

#include "base/state.h"

void mark_inaccessible(u64 address, u64 size, u32 stack);
void mark_accessible(u64 address, u64 size);
void noaccess_memory_gone(u64 address, u64 size); // it is unmapped, or mapped anew
u64 first_noaccess_byte(u64 address, u64 size);   // 0 if there is none
u32 marking_stack(u64 address);
bool keeps_blank(u64 offset);   // whether a line of the heap must stay blank in the shadow
u32 serial_around(u64 address); // as a line's; 0 outside any live block
// Some requests are being missed, so what the others say may be out of date.
void distrust_requests(void);
bool requests_are_trusted(void);

INLINE bool may_be_checked(u64 address)
{
    return in_views(address) || state_has(STATE_NOACCESS_OUTSIDE);
}
