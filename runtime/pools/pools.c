// Records the blocks of custom allocators, and decides on accesses to their lines.
//
// They have any size and alignment, so a map gives each byte's newest block. The shadow only speeds
// up the common case: where it fails an access, the map decides. Writers hold heap_lock, and
// readers take no lock.
#include "pools/pools.h"
#include "heap/shadow.h"
#include "heap/spans.h"
#include "pools/protect.h"
#include "pools/regions.h"

#define MIXED (1U << 31) // the other bits locate, in `owners`, an entry for each byte of the line
#define REMEMBERED (1U << 16) // records of blocks whose memory newer ones have
#define MATCHES_ANY 15

static struct arena records = {.at = POOL_BLOCKS_AT, .size = POOL_OWNERS_AT - POOL_BLOCKS_AT};
static struct arena owners = {.at = POOL_OWNERS_AT, .size = DISPATCH_AT - POOL_OWNERS_AT};
static u32 oldest, newest, queued; // a queue of unheld records, linked by `parent`

INLINE struct pool_block *record_at(u32 index)
{
    return index ? (struct pool_block *)POOL_BLOCKS + index : NULL;
}
INLINE u32 index_of(const struct pool_block *block)
{
    return block ? block - (struct pool_block *)POOL_BLOCKS : 0;
}
INLINE u64 end_of(const struct pool_block *block) { return block->offset + SLOT_SIZE(*block); }
INLINE struct pool_block *parent_of(const struct pool_block *block)
{
    return block->held ? record_at(block->parent) : NULL;
}
INLINE u64 line_end(u64 offset) { return (offset | (LINE - 1)) + 1; }
INLINE u32 *byte_owners(u32 entry) { return (u32 *)(POOL_OWNERS + (u64)(entry & ~MIXED) * LINE); }

static u32 line_entry(u64 offset)
{
    struct region_state *region = region_at(offset);
    return region ? load_acquire(&region->lines[offset % REGION / LINE]) : 0;
}

// The newest block of a byte, and how far in the line the same one goes.
static struct pool_block *run_at(u64 offset, u64 *end)
{
    u32 entry = line_entry(offset);
    *end = line_end(offset);
    if (!(entry & MIXED))
        return record_at(entry);
    const volatile u32 *bytes = byte_owners(entry);
    u32 owner = bytes[offset % LINE];
    for (*end = offset + 1; *end % LINE && bytes[*end % LINE] == owner;)
        ++*end;
    return record_at(owner);
}

#define EACH_RUN(block, at, next, from, to)                                                        \
    for (u64 at = (from), next; at < (to); at = next)                                              \
        for (struct pool_block *block = run_at(at, &next); block; block = NULL)

static struct pool_block *owner_at(u64 offset)
{
    u32 entry = line_entry(offset);
    return record_at(entry & MIXED ? load_acquire(&byte_owners(entry)[offset % LINE]) : entry);
}

static bool outer_lives(const struct pool_block *block)
{
    u64 start;
    struct slot outer = block->outer ? malloc_block_at(block->offset, &start) : (struct slot){0};
    return !block->outer || (SLOT_LIVE(outer) && SLOT_SERIAL(outer) == block->outer);
}

bool pool_block_lives(const struct pool_block *block)
{
    return block && SLOT_LIVE(*block) && outer_lives(block);
}

const struct pool_block *pool_block_at(u64 offset) { return owner_at(offset); }
bool is_pool_line(u64 offset) { return line_entry(offset) || shared_with_others(offset); }

static struct pool_block *live_ancestor(struct pool_block *block, u32 version)
{
    while (block && !(pool_block_lives(block) && (!version || SLOT_VERSION(*block) == version)))
        block = parent_of(block);
    return block;
}

const struct pool_block *live_pool_block(u64 offset, u32 version)
{
    return live_ancestor(owner_at(offset), version);
}

void visit_pool_blocks(u64 offset, u64 size, pool_visitor *visit, void *argument)
{
    EACH_RUN (inner, at, next, offset, offset + size) {
        for (const struct pool_block *block = inner; block; block = parent_of(block))
            if (block->offset >= offset && pool_block_lives(block))
                visit(block, argument);
    }
}

u64 first_bad_in_line(u64 offset, u64 end, u32 version)
{
    if (shared_with_others(offset))
        return end;
    for (u64 next, start; offset < end; offset = next) {
        struct pool_block *block = run_at(offset, &next);
        if ((pool_block_lives(block) && !SLOT_VERSION(*block)) || live_ancestor(block, version))
            continue;
        // The pointer to a block from malloc reaches all of it, whatever is cut from it.
        struct slot outer = malloc_block_at(offset, &start);
        if (!SLOT_LIVE(outer) || SLOT_VERSION(outer) != version)
            return offset;
        if (start + SLOT_SIZE(outer) < min(next, end))
            return max(offset, start + SLOT_SIZE(outer));
    }
    return end;
}

static u16 entry_for(u64 line)
{
    u64 end, further;
    struct pool_block *first = run_at(line, &end);
    if (header->protections && protection_at(line))
        return 0;
    EACH_RUN (block, at, next, end, line + LINE) {
        if (pool_block_lives(block))
            return make_entry(MATCHES_ANY, 0);
    }
    if (!pool_block_lives(first))
        return make_entry(VERSION_FREE, 0);
    if (end == line + LINE && run_at(end, &further) == first)
        end = further;
    return make_entry(SLOT_VERSION(*first), end - line);
}

// The pointer to a block from malloc must not pass into a protected block on the strength of the
// line before, which is all that a check may look up.
static void end_look_ahead(u64 line)
{
    u64 start, before = line - LINE;
    struct slot outer = malloc_block_at(line, &start);
    if (SLOT_LIVE(outer) && start < line && line < start + SLOT_SIZE(outer) &&
        !line_entry(before) && !protection_at(before)) {
        shadow_entries[before / LINE] = make_entry(SLOT_VERSION(outer), LINE);
    }
}

void update_pool_shadow(u64 offset, u64 size)
{
    release_fence(); // an access that an entry fails is decided by the map
    u64 line = offset & -LINE;
    // The entry of the line before looks ahead into this one.
    if (line && pool_block_lives(owner_at(line - 1)))
        line -= LINE;
    for (; line < offset + size; line += LINE) {
        if (!line_entry(line))
            continue;
        shadow_entries[line / LINE] = entry_for(line);
        if (header->protections)
            end_look_ahead(line);
    }
}

static void record_free(struct pool_block *block, u32 stack)
{
    block->high |= SLOT_LIVE(*block) ? (u64)stack << SLOT_FREED_SHIFT : 0;
    block->low &= ~LIVE_BIT;
}

static void end_block(struct pool_block *block, u32 stack)
{
    if (!pool_block_lives(block))
        return;
    record_free(block, stack);
    if (block->flags & POOL_PARENT)
        EACH_RUN (inner, at, next, block->offset, end_of(block)) {
            for (struct pool_block *each = inner; each && each != block; each = parent_of(each))
                record_free(each, stack);
        }
    update_pool_shadow(block->offset, SLOT_SIZE(*block));
}

void end_blocks(u64 offset, u64 size, u32 stack)
{
    EACH_RUN (inner, at, next, offset, offset + size) {
        for (struct pool_block *block = inner; block; block = parent_of(block)) {
            // An inner pool may be emptied by the very pointer and size of the block it is in.
            bool beyond = block->offset > offset || end_of(block) < offset + size;
            if (block->offset >= offset && (!(block->flags & POOL_PARENT) || beyond))
                end_block(block, stack);
        }
    }
}

static void drop_references(struct pool_block *block, u64 count)
{
    for (struct pool_block *parent; block; block = parent, count = 1) {
        parent = parent_of(block);
        if (block->held -= count)
            return;
        if (outer_lives(block))
            block->low &= ~LIVE_BIT;
        block->parent = 0;
        if (queued)
            record_at(newest)->parent = index_of(block);
        else
            oldest = index_of(block);
        queued++;
        newest = index_of(block);
    }
}

static struct pool_block *new_record(void)
{
    if (queued > REMEMBERED) {
        struct pool_block *block = record_at(oldest);
        oldest = block->parent;
        queued--;
        header->pool_blocks_dropped++;
        return block;
    }
    if (!records.used && !arena_take(&records, sizeof(struct pool_block)))
        return NULL;
    struct pool_block *block = arena_take(&records, sizeof *block);
    header->pool_blocks = POOL_BLOCKS;
    store_release(&header->pool_block_count, records.used / sizeof *block);
    return block;
}

// Lets the bytes on either side of this offset have different owners.
static bool split_line(u64 offset)
{
    u32 entry = line_entry(offset);
    if (offset % LINE == 0 || entry & MIXED)
        return true;
    volatile u32 *bytes = arena_take(&owners, LINE * sizeof *bytes);
    if (!bytes)
        return false;
    for (u32 i = 0; i < LINE; i++)
        bytes[i] = entry;
    store_release(&region_at(offset)->lines[offset % REGION / LINE],
                  MIXED | ((u64)bytes - POOL_OWNERS) / LINE);
    return true;
}

static void become_owner(struct pool_block *block)
{
    release_fence(); // its record comes before the bytes that name it
    for (u64 at = block->offset, next; at < end_of(block); at = next) {
        struct pool_block *old = run_at(at, &next);
        u32 *entry = &region_at(at)->lines[at % REGION / LINE];
        next = min(next, end_of(block));
        if (*entry & MIXED)
            for (u64 byte = at; byte < next; byte++)
                ((volatile u32 *)byte_owners(*entry))[byte % LINE] = index_of(block);
        else
            store_release(entry, index_of(block));
        drop_references(old, next - at);
    }
    update_pool_shadow(block->offset, SLOT_SIZE(*block));
}

static bool has_room_for(const struct pool_block *block, u64 offset, u64 size)
{
    return block->offset <= offset && offset + size <= end_of(block) && size < SLOT_SIZE(*block);
}

// The block that a new one is cut from: the one that its pointer was made for, or the one that the
// last block here was cut from.
static struct pool_block *find_parent(u64 address, u64 offset, u64 size)
{
    u32 version = in_views(address) ? version_of(address) : 0;
    for (struct pool_block *block = owner_at(offset); block; block = parent_of(block))
        if (pool_block_lives(block) && has_room_for(block, offset, size) &&
            (block->flags & POOL_PARENT || (version && SLOT_VERSION(*block) == version)))
            return block;
    return NULL;
}

// Ends the blocks in the way of a new one, and gives the set of their versions.
static u32 clear_way(u64 offset, u64 size, const struct pool_block *parent, bool partly_too,
                     u32 stack)
{
    u32 versions = 0;
    EACH_RUN (inner, at, next, offset, offset + size) {
        for (struct pool_block *block = inner; block && block != parent; block = parent_of(block)) {
            versions |= 1 << SLOT_VERSION(*block);
            if ((partly_too && SLOT_VERSION(*block)) ||
                (block->offset >= offset && end_of(block) <= offset + size))
                end_block(block, stack);
        }
    }
    return versions;
}

// It steps on from the last version here. It is never that of a block around or beside it, and if
// possible not that of any block that it replaces or that is near.
static u32 choose_version(u64 offset, u64 size, u32 forbidden, u32 unwanted)
{
    static u32 fresh;
    const struct pool_block *last = owner_at(offset);
    const struct pool_block *sides[] = {last, owner_at(offset - 1), owner_at(offset + size)};
    for (u32 i = 0; i < COUNT_OF(sides); i++)
        forbidden |= sides[i] ? 1 << SLOT_VERSION(*sides[i]) : 0;
    EACH_RUN (block, at, next, offset - min(offset, LINE / 2), offset + min(size, 1))
        unwanted |= 1 << SLOT_VERSION(*block);
    EACH_RUN (block, at, next, offset + size, offset + size + LINE / 2)
        unwanted |= 1 << SLOT_VERSION(*block);

    u32 from = last ? SLOT_VERSION(*last) + VERSIONS - VERSION_FIRST
                    : ((fresh += 5) + header->seed) % VERSIONS;
    for (u32 step = 1;; step++) {
        u32 version = VERSION_FIRST + (from + step) % VERSIONS;
        u32 avoided = step <= VERSIONS ? forbidden | unwanted : forbidden;
        if (!(avoided >> version & 1) || step > 2 * VERSIONS)
            return version;
    }
}

struct pool_block *add_block(u64 address, u64 offset, u64 size, int version, u32 stack)
{
    struct pool_block *block =
        split_line(offset) && split_line(offset + size) ? new_record() : NULL;
    if (!block)
        return NULL;
    u64 start;
    struct slot outer = malloc_block_at(offset, &start);
    struct pool_block *parent = version < 0 ? find_parent(address, offset, size) : NULL;
    u32 replaced = clear_way(offset, size, parent, version < 0, stack);
    u32 around = 1 << SLOT_VERSION(outer);
    for (struct pool_block *each = parent; each; each = parent_of(each))
        around |= 1 << SLOT_VERSION(*each);
    if (version < 0)
        version = choose_version(offset, size, around, replaced);
    if (parent) {
        parent->flags |= POOL_PARENT;
        parent->held++;
    }
    u64 serial = version ? fetch_add(&header->serial, 1) + 1 : 0;
    *block = (struct pool_block){
        .offset = offset,
        .low = size | (u64)version << SLOT_VERSION_SHIFT | LIVE_BIT |
               (u64)stack << SLOT_ALLOCATED_SHIFT,
        .high = (serial & ((1UL << SLOT_TURN_SHIFT) - 1)) | (u64)FAMILY_ANY << SLOT_FAMILY_SHIFT,
        .outer = SLOT_SERIAL(outer),
        .held = size,
        .parent = index_of(parent),
    };
    become_owner(block);
    return block;
}

// `version` is 0 for a pointer that says nothing of the block meant.
static bool free_range(u64 offset, u64 size, u32 version, u32 stack)
{
    struct pool_block *newest_here = owner_at(offset);
    struct pool_block *block = version ? live_ancestor(newest_here, version) : newest_here;
    bool at_start = block && block->offset == offset;
    if (version && !(block && (at_start || block->flags & POOL_PARENT)))
        return false;
    if (!version && at_start && !SLOT_LIVE(*block) && outer_lives(block) &&
        (size == SLOT_SIZE(*block) || (!size && block->flags & POOL_UNTAGGED)))
        return false;
    bool exact = at_start && (version || block->flags & POOL_UNTAGGED);
    end_blocks(offset, size ?: exact, stack);
    return true;
}

bool mark_free(u64 address, u64 size, u32 stack)
{
    u64 start, offset = pool_offset(address);
    if (offset == NOWHERE || !region_at(offset) || shared_with_others(offset))
        return true;
    u32 version = in_views(address) ? version_of(address) : 0;
    lock(&heap_lock);
    if (version == SLOT_VERSION(malloc_block_at(offset, &start)) || !owner_at(offset))
        version = 0;
    bool sound = free_range(offset, min(size, HEAP_LIMIT - offset), version, stack);
    unlock(&heap_lock);
    return sound;
}
