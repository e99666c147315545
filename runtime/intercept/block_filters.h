// Decides which blocks a debugger wants to hear of.
#pragma once

#include "base/base.h"

extern struct subscription subscription;
extern struct block_filter block_filters[MOST_FILTERS];

void adi_stack_hook(struct stack_question *question);
bool is_subscribed(u64 serial);
// `event` is FILTER_MADE or FILTER_FREED. An allocation is counted, so ask once for each.
u32 filters_for(const struct observed_block *block, u32 event);

INLINE bool is_observed(void)
{
    return subscription.every || subscription.filters || *(const u64 *)subscription.serials;
}
