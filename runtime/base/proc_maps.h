// The process's mappings, as /proc/self/maps lists them.
#pragma once

#include "base/base.h"

struct mapping {
    u64 start, end;
    int protection;
    bool shared, is_stack;
};

// Calls `visit` for each in order, until it returns true. False if there is no list to read.
// The caller holds heap_lock.
bool each_mapping(bool (*visit)(const struct mapping *mapping, void *context), void *context);
