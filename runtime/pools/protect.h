// Blocks that may not be written, or not even read.
#pragma once

#include "base/system.h"

bool remove_protection(struct protected *entry); // under heap_lock
u64 protect_block(u64 address, u32 protection);
u64 unprotect_block(u64 address);
u32 protection_of(u64 address); // of the live block from malloc that starts here, or 0
void renew_protection(u64 address, u32 protection); // after a realloc, which gave this address
struct protected *protection_at(u64 offset);        // NULL if no live block there has any
u64 first_protected_byte(u64 address, u64 size, u32 operation); // 0 if there is none

INLINE int page_protection(u64 protection)
{
    return protection & PROTECTION_READS ? PROT_NONE : protection ? PROT_READ : READ_WRITE;
}
