// A store is the shared memory behind the remapped pages of one region.
#pragma once

#include "base/state.h"

struct store {
    u64 address;  // 0 if there is none
    long segment; // under qemu-user, one more than its System V identifier
};

struct store make_store(u64 place); // 0 leaves the choice to the kernel
void clear_store(const struct store *store, u64 offset, u64 size);

// Maps shared memory at `place` too. It need not be the store's.
bool alias_pages(const struct store *store, u64 source, u64 size, u64 place);
