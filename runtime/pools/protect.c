// Blocks that may not be written, or not even read.
//
// With inline checks, a protected block's lines are blank in the shadow, so that every access to it
// takes the slow path, through any version. No page changes, and its neighbours notice nothing.
// Under the guard engine a block has pages of its own, and they are protected instead.
#include "pools/protect.h"
#include "heap/shadow.h"
#include "heap/spans.h"
#include "journal/journal.h"
#include "pools/pools.h"
#include "pools/regions.h"

#define PLACES_TRIED 32

struct extent {
    u64 offset, size, serial;
    const struct pool_block *pool_block;
    u32 version;
};

INLINE struct protected *protections(void) { return (struct protected *)header->protections; }

static struct extent of_pool_block(const struct pool_block *block)
{
    return (struct extent){block->offset, SLOT_SIZE(*block), SLOT_SERIAL(*block), block,
                           SLOT_VERSION(*block)};
}

// Its serial is 0 if there is no live one.
static struct extent of_malloc_block(u64 offset)
{
    u64 start;
    struct slot record = malloc_block_at(offset, &start);
    return (struct extent){start, SLOT_SIZE(record), SLOT_LIVE(record) ? SLOT_SERIAL(record) : 0,
                           NULL, SLOT_VERSION(record)};
}

static struct extent block_meant(u64 address)
{
    u64 offset = pool_offset(address);
    u32 version = in_views(address) ? version_of(address) : 0;
    if (offset == NOWHERE)
        return (struct extent){0};
    const struct pool_block *block = live_pool_block(offset, version);
    struct extent found = block ? of_pool_block(block) : of_malloc_block(offset);
    bool inside = offset - found.offset < max(found.size, 1);
    return inside && (!version || version == found.version) ? found : (struct extent){0};
}

static struct protected *place_for(u64 serial, u32 attempt)
{
    return &protections()[((scramble(serial) >> 40) + attempt) % MAX_PROTECTIONS];
}

static struct protected *find(u64 serial)
{
    for (u32 attempt = 0; serial && header->protections && attempt < PLACES_TRIED; attempt++) {
        struct protected *place = place_for(serial, attempt);
        if (place->serial == serial)
            return load_acquire(&place->protection) ? place : NULL;
        if (!place->serial)
            break;
    }
    return NULL;
}

static struct extent block_of(const struct protected *entry)
{
    for (const struct pool_block *block = pool_block_at(entry->offset); block && block->held;
         block = block->parent ? pool_blocks() + block->parent : NULL)
        if (SLOT_SERIAL(*block) == entry->serial && pool_block_lives(block))
            return of_pool_block(block);
    struct extent block = of_malloc_block(entry->offset);
    return block.serial == entry->serial ? block : (struct extent){0};
}

struct protected *protection_at(u64 offset)
{
    for (const struct pool_block *block = pool_block_at(offset); block && block->held;
         block = block->parent ? pool_blocks() + block->parent : NULL) {
        struct protected *found = pool_block_lives(block) ? find(SLOT_SERIAL(*block)) : NULL;
        if (found)
            return found;
    }
    return find(of_malloc_block(offset).serial);
}

static void apply(struct extent block, u32 protection)
{
    struct span_state *span = span_at(block.offset);
    if (state_has(STATE_GUARD)) {
        sys(mprotect, tagged(block.offset & -PAGE, block.version),
            round_up(block.offset % PAGE + block.size, PAGE), page_protection(protection));
        return;
    }
    if (protection && !block.pool_block)
        clear_shadow(block.offset, block.size);
    else if (!block.pool_block && !(span->flags & SPAN_LARGE))
        set_shadow_live(block.offset, block.size, block.version);
    if (header->pool_blocks)
        update_pool_shadow(block.offset, block.size);
}

static u64 add_protection(struct extent block, u32 protection)
{
    struct span_state *span = span_at(block.offset);
    if (!block.serial)
        return REFUSAL_NO_BLOCK;
    if (block.pool_block
            ? block.pool_block->flags & POOL_UNTAGGED
            : state_has(STATE_MTE) || (state_has(STATE_GUARD) && !(span->flags & SPAN_GUARDED)))
        return REFUSAL_NOT_CHECKABLE;
    if (!header->protections)
        header->protections =
            (u64)arena_take(&spare_arena, MAX_PROTECTIONS * sizeof(struct protected));
    struct protected *chosen = NULL;
    for (u32 attempt = 0; header->protections && attempt < PLACES_TRIED; attempt++) {
        struct protected *place = place_for(block.serial, attempt);
        if (place->serial == block.serial ||
            (!chosen && (!place->protection || !block_of(place).serial)))
            chosen = place;
    }
    if (!chosen)
        return REFUSAL_TOO_MANY;
    *chosen = (struct protected){block.offset, block.serial, protection | PROTECTION_WRITES};
    release_fence(); // a blank entry is an error until its protection can be found
    apply(block, chosen->protection);
    return 0;
}

u64 protect_block(u64 address, u32 protection)
{
    lock(&heap_lock);
    u64 refusal = add_protection(block_meant(address), protection);
    unlock(&heap_lock);
    if (refusal && refusal != REFUSAL_NO_BLOCK)
        notify_once(NOTICE_NOT_PROTECTED, refusal);
    return refusal;
}

COLD u32 protection_of(u64 address)
{
    const struct protected *entry =
        in_views(address) ? find(of_malloc_block(offset_of(address)).serial) : NULL;
    return entry ? entry->protection : 0;
}

COLD void renew_protection(u64 address, u32 protection)
{
    lock(&heap_lock);
    u64 refusal = in_views(address)
                      ? add_protection(of_malloc_block(offset_of(address)), protection)
                      : REFUSAL_NOT_CHECKABLE;
    unlock(&heap_lock);
    if (refusal)
        notify_once(NOTICE_NOT_PROTECTED, refusal);
}

bool remove_protection(struct protected *entry)
{
    struct extent block = entry && entry->protection ? block_of(entry) : (struct extent){0};
    if (block.serial) {
        store_release(&entry->protection, 0);
        apply(block, 0);
    }
    return block.serial;
}

u64 unprotect_block(u64 address)
{
    lock(&heap_lock);
    u64 count = address ? remove_protection(find(block_meant(address).serial)) : 0;
    for (u32 i = 0; !address && header->protections && i < MAX_PROTECTIONS; i++)
        count += remove_protection(&protections()[i]);
    unlock(&heap_lock);
    return count;
}

// The range is known to be in bounds. Only an unversioned pointer, or that of a block with a pool
// in it, can reach several blocks; only then is more than the first byte looked at.
u64 first_protected_byte(u64 address, u64 size, u32 operation)
{
    u32 wanted = operation == OPERATION_READ ? PROTECTION_READS : PROTECTION_WRITES;
    u64 offset = offset_of(address), end = offset + min(size, HEAP_LIMIT);
    if (!in_views(address) || state_has(STATE_CHECKS_OFF))
        return 0;
    for (u64 at = offset; at < end && at < HEAP_LIMIT;) {
        const struct protected *found = protection_at(at);
        if (found && found->protection & wanted && at - found->offset < block_of(found).size)
            return address + (at - offset);
        const struct pool_block *inner = pool_block_at(at);
        if (version_of(address) && !region_at(at))
            break;
        u64 next = (at | (LINE - 1)) + 1;
        if (is_pool_line(at))
            for (next = at + 1; next % LINE && pool_block_at(next) == inner;)
                next++;
        at = next;
    }
    return 0;
}
