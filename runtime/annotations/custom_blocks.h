// The blocks and pools that a custom allocator describes by client requests.
#pragma once

#include "base/state.h"

#define NO_POOL 0 // stands for the pool of the blocks that are said to be like malloc's

enum { POOL_FREES_INNER_BLOCKS = 1 }; // VALGRIND_MEMPOOL_AUTO_FREE

struct requester {
    u64 sp;
    u32 stack, thread;
    void (*observer)(const struct annotation *block); // is told of each that starts or ends
};

// Leaves alone what may be in the requester's frames, which are reused without any request.
void forbid_range(u64 address, u64 size, const struct requester *by);

void create_pool(u64 pool, u64 red_zone, bool zeroed, u32 flags);
void destroy_pool(u64 pool, const struct requester *by);
void trim_pool(u64 pool, u64 address, u64 size, const struct requester *by);
void rename_pool(u64 pool, u64 name);
bool pool_exists(u64 pool);
bool pool_is_zeroed(u64 pool);
// A block in a pool has the pool's red zone. Those that return false have found no such block.
void add_custom_block(u64 pool, u64 address, u64 size, u64 red_zone, const struct requester *by);
bool free_custom_block(u64 pool, u64 address, u64 red_zone, const struct requester *by);
bool move_custom_block(u64 pool, u64 address, u64 new_address, u64 size);

struct annotation explain_noaccess_byte(u64 address);
struct annotation explain_custom_free(u64 address);
