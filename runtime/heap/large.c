// Large and page-aligned blocks. Each owns its pages, as private memory in its version's view, so
// mprotect, madvise and fork treat it as they would natively.
#include "intercept/guard.h"
#include "pools/pools.h"

#define KEPT_BLOCKS 16
#define KEPT_BYTES (64 * MIB)
#define MOVED_LIMIT 4096  // each moved block splits a mapping, and a process may have only so many
#define MARKED_LIMIT 4096 // likewise

static struct queue {
    u32 first, last, length;
    struct slab *fresh;
} queues[64];

// Freed blocks that still have their pages. Moving those to a new block is ten times cheaper than
// faulting in new ones.
static struct kept {
    u64 address, size;
} kept[KEPT_BLOCKS];
static u64 kept_count, kept_bytes, moved_count;

// A waiting slot costs addresses but no pages, and puts off the day that a version comes round.
static u32 reuse_delay(u64 slot_size)
{
    return slot_size <= 16 * MIB ? min(128, 256 * MIB / slot_size) : slot_size <= 256 * MIB;
}

// Cores must hold the blocks that have pages, and gcore writes out all of whatever is dumpable. So
// each block is marked by itself, which splits a mapping. Past the limit, a block's whole granule
// is marked in its view.
static u32 marked_count;
static u16 marked_views[HEAP_LIMIT / REGION];

static u64 marked_size(const struct slab *slab, u64 size)
{
    return round_up(max(size, 1), max(PAGE, slab->span.slot_size / 64));
}

static bool in_marked_view(u64 address)
{
    return marked_views[offset_of(address) / REGION] >> version_of(address) & 1;
}

static void mark_dumpable(struct place place, u64 address, u64 size)
{
    if (in_marked_view(address))
        return;
    if (marked_count < MARKED_LIMIT || place.slab->span.slot_size >= REGION) {
        sys(madvise, address, marked_size(place.slab, size), MADV_DODUMP);
        place.slab->marked |= 1 << place.index % 8;
        marked_count++;
    } else {
        sys(madvise, address & -REGION, REGION, MADV_DODUMP);
        marked_views[offset_of(address) / REGION] |= 1 << version_of(address);
    }
}

void large_resized(const struct slab *slab, u64 address, u64 old, u64 size)
{
    if (marked_size(slab, size) > marked_size(slab, old))
        sys(madvise, address, marked_size(slab, size), MADV_DODUMP);
}

// Gives a slot's pages back, and undoes whatever was done to their mapping.
static void discard(u64 address)
{
    struct place place = place_of(offset_of(address));
    struct slab *slab = place.slab;
    if (slab->tampered && header->pool_blocks)
        give_back(offset_of(address), slab->span.slot_size);
    bool moved = slab->moved >> place.index % 8 & 1;
    bool marked = slab->marked >> place.index % 8 & 1;
    // Only a new mapping is sure to merge with those on both sides.
    if (moved || marked || slab->tampered ||
        failed(sys(madvise, address, slab->span.slot_size, MADV_DONTNEED))) {
        map_memory(address, slab->span.slot_size, READ_WRITE, RESERVED_MEMORY | MAP_FIXED);
        if (!in_marked_view(address))
            sys(madvise, address, slab->span.slot_size, MADV_DONTDUMP);
    }
    slab->marked &= ~(1 << place.index % 8);
    marked_count -= marked;
    slab->moved &= ~(1 << place.index % 8);
    moved_count -= moved;
}

static void drop_kept(u64 which)
{
    discard(kept[which].address);
    kept_bytes -= kept[which].size;
    for (kept_count--; which < kept_count; which++)
        kept[which] = kept[which + 1];
}

static bool move_pages(u64 to, u64 from, u64 size)
{
    struct place place = place_of(offset_of(to));
    if (moved_count >= MOVED_LIMIT || place.slab->span.slots > 1 ||
        failed(
            sys(mremap, from, size, size, MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP, to))) {
        return false;
    }
    moved_count += !place.slab->moved;
    place.slab->moved = 1;
    return true;
}

static void inherit_pages(u64 address, u64 size)
{
    u64 slot_size = slab_at(offset_of(address))->span.slot_size;
    for (u64 i = 0; i < kept_count; i++) {
        if (slab_at(offset_of(kept[i].address))->span.slot_size == slot_size) {
            move_pages(address, kept[i].address, min(kept[i].size, round_up(size, PAGE)));
            drop_kept(i);
            return;
        }
    }
}

static struct place take_slot(u32 class)
{
    struct queue *queue = &queues[class];
    if (queue->length <= reuse_delay(1UL << class)) {
        if (!queue->fresh || queue->fresh->span.used == queue->fresh->span.slots)
            queue->fresh = new_span(1UL << class, class, SPAN_LARGE);
        if (queue->fresh || !queue->length)
            return (struct place){queue->fresh, queue->fresh ? queue->fresh->span.used : 0};
    }
    struct place place = {handle_slab(queue->first), queue->first % MAX_SLOTS};
    queue->first = place.slab->next_free[place.index];
    queue->length--;
    for (u64 i = 0; i < kept_count; i++)
        if (offset_of(kept[i].address) == slot_offset(place.slab, place.index))
            drop_kept(i);
    return place;
}

u64 large_allocate(u64 alignment, const struct birth *birth, bool zeroed)
{
    if (birth->size >= HEAP_LIMIT / 2 || alignment > REGION)
        return 0;
    // A power of two, whose slack is never touched, with a spare line at its end.
    u32 class = log2_up(max(max(birth->size + LINE, alignment), 2 * PAGE));
    u64 address = 0;
    lock(&heap_lock);
    struct place place = within_allowance(birth->size) ? take_slot(class) : (struct place){0};
    if (place.slab) {
        u32 version = next_version(place.slab, place.index, true);
        address = stamp(slot_offset(place.slab, place.index), version);
        record_birth(place.slab, place.index, version, birth);
        count_heap_bytes(place.slab->span.slot_size / 2);
        mark_dumpable(place, address, birth->size);
        if (!zeroed)
            inherit_pages(address, birth->size);
    }
    unlock(&heap_lock);
    return address;
}

void large_release(struct slab *slab, u32 index)
{
    if (slab->span.flags & SPAN_GUARDED) {
        guard_release(slab, index);
        return;
    }
    struct slot record = *slot_record(slab, index);
    u64 address = stamp(slot_offset(slab, index), SLOT_VERSION(record));
    u64 size = round_up(SLOT_SIZE(record), PAGE);
    forget_lines(offset_of(address), size);

    lock(&heap_lock);
    count_heap_bytes(-(slab->span.slot_size / 2));
    if (slab->tampered || !size || size > KEPT_BYTES / 2) {
        discard(address);
    } else {
        while (kept_count == KEPT_BLOCKS || kept_bytes + size > KEPT_BYTES)
            drop_kept(0);
        kept[kept_count++] = (struct kept){address, size};
        kept_bytes += size;
    }
    struct queue *queue = &queues[slab->class];
    if (queue->length++)
        handle_slab(queue->last)->next_free[queue->last % MAX_SLOTS] = handle_of(slab, index);
    else
        queue->first = handle_of(slab, index);
    queue->last = handle_of(slab, index);
    unlock(&heap_lock);
}

// For realloc: hands over the pages instead of copying them, as glibc does.
bool large_move(u64 to, u64 from, u64 size)
{
    if (slab_at(offset_of(from))->tampered || state_has(STATE_GUARD))
        return false;
    lock(&heap_lock);
    bool moved = move_pages(to, from, round_up(size, PAGE));
    unlock(&heap_lock);
    return moved;
}

void large_tampered(u64 address, u64 size)
{
    for (u64 at = offset_of(address), end = at + size; at < end;) {
        struct slab *slab = slab_at(at);
        if (!slab)
            return;
        slab->tampered = true;
        at = (slab->span.offset & -PAGE) + slab->units * UNIT;
    }
}
