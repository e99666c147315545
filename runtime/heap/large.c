// Large and page-aligned blocks. Each owns its pages, as private memory in its version's view, so
// mprotect, madvise and fork treat it as they would natively.
#include "heap/large.h"
#include "heap/huge_pages.h"
#include "heap/memory_tags.h"
#include "heap/shadow.h"
#include "heap/spans.h"

#define KEPT_BLOCKS 16
#define KEPT_BYTES (64 * MIB)
#define BIG_HEAP (128 * MIB)
#define MOVED_LIMIT 4096  // each moved block splits a mapping, and a process may have only so many
#define MARKED_LIMIT 4096 // likewise
#define MARKED_SPANS_LIMIT 1024

void (*unmap_pool_views)(u64 offset, u64 size);

static struct slot_queue queues[64];

// Freed blocks that still have their pages. Moving those to a new block is ten times cheaper than
// faulting in new ones.
static struct kept {
    u64 address, size;
} kept[KEPT_BLOCKS];
static u64 kept_count, kept_bytes, moved_count;
static u64 live_bytes;

// A waiting slot costs addresses but no pages, and puts off the day that a version comes round.
static u32 reuse_delay(u64 slot_size)
{
    return slot_size <= 16 * MIB ? min(128, 256 * MIB / slot_size) : slot_size <= 256 * MIB;
}

// Cores must hold the blocks that have pages, and gcore writes out all of whatever is dumpable. So
// each block is marked by itself, which splits a mapping. Past the limit, a block's whole region
// is marked in its view. So is a short span whose slots are being reused, for good, since marks
// that come and go cost more than such blocks do.
static u32 marked_count, marked_spans;
static u16 marked_views[HEAP_LIMIT / REGION];

static u64 marked_size(const struct span_state *span, u64 size)
{
    return round_up(max(size, 1), max(PAGE, span->slot_size / 64));
}

INLINE u16 view_bit(u64 address) { return 1 << version_of(address) % MAPPED_VIEWS; }

static bool in_marked_view(u64 address)
{
    u64 offset = offset_of(address);
    return (marked_views[offset / REGION] | span_at(offset)->marked_views) & view_bit(address);
}

static void mark_dumpable(struct slot_ref slot, u64 address, u64 size)
{
    if (in_marked_view(address))
        return;
    if (slot.span->slots > 1 && slot_history(slot.span, slot.index, 0)->low &&
        marked_spans < MARKED_SPANS_LIMIT) {
        sys(madvise, address & -UNIT, UNIT, MADV_DODUMP);
        slot.span->marked_views |= view_bit(address);
        marked_spans++;
    } else if (marked_count < MARKED_LIMIT || slot.span->slot_size >= REGION) {
        sys(madvise, address, marked_size(slot.span, size), MADV_DODUMP);
        slot.span->marked |= 1 << slot.index % 8;
        marked_count++;
    } else {
        sys(madvise, address & -REGION, REGION, MADV_DODUMP);
        marked_views[offset_of(address) / REGION] |= view_bit(address);
    }
}

void large_resized(const struct span_state *span, u64 address, u64 old, u64 size)
{
    fetch_add(&live_bytes, size - old);
    if (marked_size(span, size) > marked_size(span, old))
        sys(madvise, address, marked_size(span, size), MADV_DODUMP);
}

// Gives a slot's pages back, and undoes whatever was done to their mapping.
static void discard(u64 address)
{
    struct slot_ref slot = slot_at(offset_of(address));
    struct span_state *span = slot.span;
    if (span->mapping_changed && unmap_pool_views)
        unmap_pool_views(offset_of(address), span->slot_size);
    bool moved = span->moved >> slot.index % 8 & 1;
    bool marked = span->marked >> slot.index % 8 & 1;
    // Only a new mapping is sure to merge with those on both sides.
    if (moved || marked || span->mapping_changed || state_has(STATE_MTE) ||
        failed(sys(madvise, address, span->slot_size, MADV_DONTNEED))) {
        map_memory(address, span->slot_size, heap_protection(), RESERVED_MEMORY | MAP_FIXED);
        if (!in_marked_view(address))
            sys(madvise, address, span->slot_size, MADV_DONTDUMP);
    }
    span->marked &= ~(1 << slot.index % 8);
    marked_count -= marked;
    span->moved &= ~(1 << slot.index % 8);
    moved_count -= moved;
}

static void drop_kept(u64 which)
{
    discard(kept[which].address);
    kept_bytes -= kept[which].size;
    for (kept_count--; which < kept_count; which++)
        kept[which] = kept[which + 1];
}

// Memory that is kept for reuse adds little to the peak of a big heap.
void limit_spare_memory(void)
{
    static u64 peak;
    u64 in_use = load_acquire(&live_bytes) + busy_bytes();
    peak = max(peak, in_use);
    if (peak < BIG_HEAP)
        return;
    u64 allowed = peak - in_use + peak / 64;
    while (kept_bytes > allowed)
        drop_kept(0);
    give_back_idle_pages(allowed - kept_bytes);
}

static bool move_pages(u64 to, u64 from, u64 size)
{
    struct slot_ref slot = slot_at(offset_of(to));
    if (moved_count >= MOVED_LIMIT || slot.span->slots > 1)
        return false;
    int flags = MREMAP_MAYMOVE | MREMAP_FIXED | MREMAP_DONTUNMAP;
    long result = sys(mremap, from, size, size, flags, to);
    // Linux 6.1 unmaps the destination before it finds that the source is in several mappings.
    if (failed(result) && result != -EINVAL)
        map_memory(to, size, READ_WRITE, RESERVED_MEMORY | MAP_FIXED);
    else if (failed(result))
        return false;
    moved_count += !slot.span->moved;
    slot.span->moved = 1;
    return !failed(result);
}

static void inherit_pages(u64 address, u64 size)
{
    u64 slot_size = span_at(offset_of(address))->slot_size;
    for (u64 i = 0; i < kept_count; i++) {
        if (span_at(offset_of(kept[i].address))->slot_size == slot_size) {
            move_pages(address, kept[i].address, min(kept[i].size, round_up(size, PAGE)));
            drop_kept(i);
            return;
        }
    }
}

static struct slot_ref take_slot(u32 class)
{
    struct slot_ref slot = dequeue_slot(&queues[class], class, reuse_delay(1UL << class), 0, 0);
    for (u64 i = 0; slot.span && i < kept_count; i++)
        if (offset_of(kept[i].address) == start_of(slot))
            drop_kept(i);
    return slot;
}

u64 large_allocate(u64 alignment, const struct alloc_info *info, bool zeroed)
{
    if (info->size >= HEAP_LIMIT / 2 || alignment > REGION)
        return 0;
    // A power of two, whose slack is never touched, with a spare line at its end.
    u32 class = log2_up(max(max(info->size + LINE, alignment), 2 * PAGE));
    u64 address = 0;
    lock(&heap_lock);
    struct slot_ref slot = within_allowance(info->size) ? take_slot(class) : (struct slot_ref){0};
    if (slot.span) {
        u32 version = next_version(slot.span, slot.index, true);
        address = tagged(start_of(slot), version);
        if (state_has(STATE_MTE))
            tag_new_block(address, info->size);
        record_allocation(slot.span, slot.index, version, info);
        count_heap_bytes(slot.span->slot_size / 2);
        mark_dumpable(slot, address, info->size);
        if (!zeroed)
            inherit_pages(address, info->size);
        fetch_add(&live_bytes, info->size);
        limit_spare_memory();
    }
    unlock(&heap_lock);
    return address;
}

void large_release(struct span_state *span, u32 index)
{
    struct slot record = *slot_record(span, index);
    u64 address = tagged(slot_offset(span, index), SLOT_VERSION(record));
    u64 size = round_up(SLOT_SIZE(record), PAGE);
    clear_shadow(offset_of(address), size);

    lock(&heap_lock);
    count_heap_bytes(-(span->slot_size / 2));
    fetch_add(&live_bytes, -SLOT_SIZE(record));
    if (span->mapping_changed || !size || size > KEPT_BYTES / 2 || state_has(STATE_MTE)) {
        discard(address);
    } else {
        while (kept_count == KEPT_BLOCKS || kept_bytes + size > KEPT_BYTES)
            drop_kept(0);
        kept[kept_count++] = (struct kept){address, size};
        kept_bytes += size;
    }
    enqueue_slot(&queues[span->class], handle_of(span, index));
    unlock(&heap_lock);
}

// For realloc: hands over the pages instead of copying them, as glibc does.
bool large_move(u64 to, u64 from, u64 size)
{
    if (span_at(offset_of(from))->mapping_changed || state_has(STATE_GUARD | STATE_MTE))
        return false;
    lock(&heap_lock);
    bool moved = move_pages(to, from, round_up(size, PAGE));
    unlock(&heap_lock);
    return moved;
}

void note_mapping_change(u64 address, u64 size)
{
    for (u64 at = offset_of(address), end = at + size; at < end;) {
        struct span_state *span = span_at(at);
        if (!span)
            return;
        span->mapping_changed = true;
        at = (span->offset & -PAGE) + span->units * UNIT;
    }
}
