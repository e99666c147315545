// The blocks and pools that a custom allocator describes by client requests.
//
// These records only find bad frees and explain errors; the marks decide on accesses. A block in a
// pool may start where another pool's does, so both the pool and the address make its key.
#include "annotations/custom_blocks.h"
#include "annotations/noaccess.h"
#include "heap/spans.h"
#include "journal/journal.h"

#define BUCKET_BITS 18
#define REMEMBERED (1U << 16) // freed blocks
#define OWN_FRAMES MIB        // above the stack pointer, unless the thread's stack ends sooner

// A block, or a pool. The latter has no `pool`, and its `address` is its name.
struct custom {
    struct annotation;
    struct custom *pool, *next_in_bucket;
    struct custom *next, *previous; // in a ring: its pool's `blocks`, or `pools`, or `freed`
    struct custom *blocks;
    u64 red_zone;
    u32 owner, flags;
    bool zeroed;
} __attribute__((aligned(LINE)));

// All under heap_lock.
static struct custom **buckets, *pools, *freed;
static u32 freed_count;
static bool incomplete; // a record found no room

#define EACH_IN_RING(each, ring)                                                                   \
    for (struct custom *each = (ring), *last = each ? each->previous : NULL, *following;           \
         each && (following = each == last ? NULL : each->next, true); each = following)

static void join(struct custom **ring, struct custom *item)
{
    item->next = *ring ?: item;
    item->previous = *ring ? (*ring)->previous : item;
    item->next->previous = item->previous->next = item;
    *ring = item->next;
}

static void leave(struct custom **ring, struct custom *item)
{
    item->next->previous = item->previous;
    item->previous->next = item->next;
    if (*ring == item)
        *ring = item->next == item ? NULL : item->next;
}

INLINE struct custom **ring_of(struct custom *pool) { return pool ? &pool->blocks : &pools; }
INLINE struct custom **bucket_of(u64 address)
{
    return &buckets[scramble(address) >> (64 - BUCKET_BITS)];
}

static struct custom *find(const struct custom *pool, u64 address)
{
    struct custom *item = buckets ? *bucket_of(address) : NULL;
    while (item && !(item->pool == pool && item->address == address))
        item = item->next_in_bucket;
    return item;
}

static struct custom *find_block(u64 name, u64 address)
{
    const struct custom *pool = find(NULL, name);
    return pool ? find(pool, address) : NULL;
}

static void add_key(struct custom *item, u64 address)
{
    item->address = address;
    item->next_in_bucket = *bucket_of(address);
    *bucket_of(address) = item;
}

static void remove_key(struct custom *item)
{
    struct custom **link = bucket_of(item->address);
    while (*link != item)
        link = &(*link)->next_in_bucket;
    *link = item->next_in_bucket;
}

static struct custom *add(struct custom *pool, u64 address)
{
    buckets = buckets ?: arena_take(&spare_arena, sizeof *buckets << BUCKET_BITS);
    struct custom *item = freed;
    if (freed_count > REMEMBERED) {
        leave(&freed, item);
        freed_count--;
    } else if (!buckets || !(item = arena_take(&spare_arena, sizeof *item))) {
        incomplete = true;
        return NULL;
    }
    *item = (struct custom){.pool = pool};
    add_key(item, address);
    join(ring_of(pool), item);
    return item;
}

static void retire(struct custom *item)
{
    remove_key(item);
    leave(ring_of(item->pool), item);
    item->live = false;
    join(&freed, item);
    freed_count++;
}

void forbid_range(u64 address, u64 size, const struct requester *by)
{
    u64 floor = by->sp - RED_ZONE, frames = min(own_control_block() - floor, OWN_FRAMES);
    if (size && (address - floor < frames || floor - address < size))
        notify_once(NOTICE_NOACCESS_IGNORED, address);
    else
        mark_inaccessible(address, size, by->stack);
}

static void forbid_red_zones(u64 address, u64 size, u64 red_zone, const struct requester *by)
{
    forbid_range(address - red_zone, red_zone, by);
    forbid_range(address + size, red_zone, by);
}

static struct annotation described(const struct custom *block)
{
    return block ? *(const struct annotation *)block : (struct annotation){0};
}

// Marking may take the lock, so this lets go of it meanwhile.
static void end_block(struct custom *block, u64 red_zone, const struct requester *by)
{
    block->freed = by->stack;
    block->freed_thread = by->thread;
    retire(block);
    struct annotation ended = described(block);
    // GObject says so only after it has freed the block from malloc around this one.
    bool has_memory = block->owner == serial_around(ended.address);
    unlock(&heap_lock);
    if (has_memory) {
        forbid_range(ended.address, ended.size, by);
        forbid_red_zones(ended.address, ended.size, red_zone, by);
    }
    by->observer(&ended);
    lock(&heap_lock);
}

INLINE bool meets(const struct custom *block, u64 address, u64 size)
{
    return block->address - address < size || address - block->address < block->size;
}

// Ends the blocks that meet a range, or those that do not. They go to a pool of their own first,
// since others may change this one while the lock is let go.
static void end_blocks_of(struct custom *pool, u64 address, u64 size, bool meeting,
                          const struct requester *by)
{
    struct custom *ending = add(NULL, (u64)&ending);
    EACH_IN_RING (block, pool && ending ? pool->blocks : NULL) {
        if (meets(block, address, size) == meeting) {
            leave(&pool->blocks, block);
            block->pool = ending;
            join(&ending->blocks, block);
        }
    }
    while (ending && ending->blocks)
        end_block(ending->blocks, ending->blocks->red_zone, by);
    if (ending)
        retire(ending);
}

static void drop_pool(struct custom *pool)
{
    while (pool && pool->blocks)
        retire(pool->blocks);
    if (pool)
        retire(pool);
}

void create_pool(u64 name, u64 red_zone, bool zeroed, u32 flags)
{
    lock(&heap_lock);
    drop_pool(find(NULL, name));
    struct custom *pool = add(NULL, name);
    if (pool) {
        pool->red_zone = red_zone;
        pool->zeroed = zeroed;
        pool->flags = flags;
    }
    unlock(&heap_lock);
}

void destroy_pool(u64 name, const struct requester *by)
{
    lock(&heap_lock);
    end_blocks_of(find(NULL, name), 0, USER_ADDRESS_LIMIT, true, by);
    drop_pool(find(NULL, name));
    unlock(&heap_lock);
}

void trim_pool(u64 name, u64 address, u64 size, const struct requester *by)
{
    lock(&heap_lock);
    end_blocks_of(find(NULL, name), address, size, false, by);
    const struct custom *pool = find(NULL, name);
    EACH_IN_RING (block, pool ? pool->blocks : NULL) {
        u64 start = max(block->address, address);
        block->size = max(start, min(block->address + block->size, address + size)) - start;
        remove_key(block);
        add_key(block, start);
    }
    unlock(&heap_lock);
}

void rename_pool(u64 name, u64 new_name)
{
    lock(&heap_lock);
    struct custom *pool = find(NULL, name);
    if (pool) {
        remove_key(pool);
        add_key(pool, new_name);
    }
    unlock(&heap_lock);
}

static struct custom copy_of_pool(u64 name)
{
    lock(&heap_lock);
    const struct custom *pool = find(NULL, name);
    struct custom copy = {.live = pool != NULL, .zeroed = pool && pool->zeroed};
    unlock(&heap_lock);
    return copy;
}

bool pool_exists(u64 name) { return name != NO_POOL && copy_of_pool(name).live; }
bool pool_is_zeroed(u64 name) { return copy_of_pool(name).zeroed; }

void add_custom_block(u64 name, u64 address, u64 size, u64 red_zone, const struct requester *by)
{
    lock(&heap_lock);
    struct custom *pool = find(NULL, name) ?: add(NULL, name);
    struct custom *block = pool ? add(pool, address) : NULL;
    if (block) {
        block->size = size;
        block->serial = fetch_add(&header->serial, 1) + 1;
        block->allocated = by->stack;
        block->allocated_thread = by->thread;
        block->live = true;
        block->red_zone = red_zone = name == NO_POOL ? red_zone : pool->red_zone;
        block->owner = serial_around(address);
    }
    struct annotation made = described(block);
    unlock(&heap_lock);
    forbid_red_zones(address, size, red_zone, by);
    by->observer(&made);
}

bool free_custom_block(u64 name, u64 address, u64 red_zone, const struct requester *by)
{
    lock(&heap_lock);
    struct custom *block = find_block(name, address);
    if (block) {
        u64 size = block->size;
        bool has_inner = block->pool->flags & POOL_FREES_INNER_BLOCKS;
        end_block(block, name == NO_POOL ? red_zone : block->red_zone, by);
        if (has_inner)
            end_blocks_of(find(NULL, NO_POOL), address, size, true, by);
    }
    unlock(&heap_lock);
    return block || incomplete;
}

bool move_custom_block(u64 name, u64 address, u64 new_address, u64 size)
{
    lock(&heap_lock);
    struct custom *block = find_block(name, address);
    if (block) {
        remove_key(block);
        add_key(block, new_address);
        block->size = size;
        block->owner = serial_around(new_address);
    }
    unlock(&heap_lock);
    return block || incomplete;
}

struct suspects {
    u64 address;
    const struct custom *around, *starting; // the newest that has had the byte, or started at it
    const struct custom *near;              // the nearest live one that has not
};

static u64 distance(const struct custom *block, u64 address)
{
    u64 end = block->address + block->size;
    return address < block->address ? block->address - address
           : address < end          ? 0
                                    : address - end + 1;
}

static void keep_newer(const struct custom **best, const struct custom *block)
{
    if (!*best || block->serial > (*best)->serial)
        *best = block;
}

static void consider(struct suspects *found, const struct custom *block)
{
    u64 away = distance(block, found->address);
    if (!block->serial)
        return;
    if (block->address == found->address)
        keep_newer(&found->starting, block);
    if (block->owner != serial_around(block->address))
        return;
    if (!away)
        keep_newer(&found->around, block);
    else if (block->live && away <= max(block->red_zone, LINE) &&
             (!found->near || away < distance(found->near, found->address)))
        found->near = block;
}

static struct suspects suspects_for(u64 address)
{
    struct suspects found = {.address = address};
    EACH_IN_RING (pool, pools)
        EACH_IN_RING (block, pool->blocks)
            consider(&found, block);
    EACH_IN_RING (block, freed)
        consider(&found, block);
    return found;
}

struct annotation explain_noaccess_byte(u64 address)
{
    lock(&heap_lock);
    struct suspects found = suspects_for(address);
    const struct custom *around = found.around, *near = found.near;
    // A newer block that was cut from the same memory says more than the one that had the byte.
    bool supersedes =
        near &&
        (!around || (near->serial > around->serial && (meets(around, near->address, near->size) ||
                                                       distance(near, address) <= near->red_zone)));
    struct annotation result = described(supersedes ? near : around);
    unlock(&heap_lock);
    result.marked = marking_stack(address);
    return result;
}

struct annotation explain_custom_free(u64 address)
{
    lock(&heap_lock);
    struct suspects found = suspects_for(address);
    const struct custom *around = found.around, *starting = found.starting;
    struct annotation result =
        described(starting && (!around || starting->serial >= around->serial) ? starting : around);
    unlock(&heap_lock);
    return result;
}
