// Tells a debugger of the blocks that it has asked about.
#pragma once

#include "intercept/block_filters.h"

#define FILTERED_AT_ONCE 8 // of the blocks that one call ends, if only filters choose them

// The pool blocks that a call may be about to end, of those that the debugger wants to hear of.
struct pool_snapshot {
    u64 newest; // serial
    u32 count, filtered;
    struct {
        const struct pool_block *record;
        struct observed_block block;
    } live[32];
};

void offer_services(void);
// A size of 0 means that of the block which starts there.
void before_pool_change(struct pool_snapshot *snapshot, u64 address, u64 size);
void after_pool_change(const struct pool_snapshot *snapshot, u64 made); // an address, or 0
void observe_custom_block(const struct annotation *custom); // that has just started or ended
