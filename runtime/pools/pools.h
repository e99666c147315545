// The blocks of custom allocators.
#pragma once

#include "base/state.h"

// Under heap_lock. A negative version means any.
struct pool_block *add_block(u64 address, u64 offset, u64 size, int version, u32 stack);
bool mark_free(u64 address, u64 size, u32 stack);                  // false if it is a bad free
void end_blocks(u64 offset, u64 size, u32 stack);                  // under heap_lock
const struct pool_block *pool_block_at(u64 offset);                // the newest, live or not
const struct pool_block *live_pool_block(u64 offset, u32 version); // version 0 means innermost
typedef void pool_visitor(const struct pool_block *block, void *argument);
// For the live blocks that start in the range; one with blocks inside may be visited many times.
void visit_pool_blocks(u64 offset, u64 size, pool_visitor *visit, void *argument);
bool pool_block_lives(const struct pool_block *block);
bool is_pool_line(u64 offset);
u64 first_bad_in_line(u64 offset, u64 end, u32 version); // an offset; `end` if there is none
void update_pool_shadow(u64 offset, u64 size);

INLINE const struct pool_block *pool_blocks(void) { return (const void *)header->pool_blocks; }
