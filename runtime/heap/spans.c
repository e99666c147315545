// Hands out offsets for spans, and maps their regions.
//
// Small spans lie in segments: shared memory that all 16 views map. Large spans are private memory,
// apart in each view. A fork cannot copy segments by itself, so it takes a snapshot of them.
// Without views, segments are private too.
#include "heap/spans.h"
#include "heap/huge_pages.h"
#include "heap/shadow.h"
#include "heap/small_pages.h"

#define REGIONS (HEAP_LIMIT / REGION)
#define FIRST_REGION (16 * GIB / REGION) // the offsets of low fixed addresses are taken last
#define SPARE UNIT // at the start of a region, so that an underflow lands in memory
#define DEEP_HISTORY 12
#define HISTORY_BUDGET (32 * MIB)
#define OWN_PAGES_FROM (8 * MIB)    // of one class's spans
#define WIDE_SLOT (8 * KIB)         // a slot that is bigger may be barely touched
#define SMALL_PAGES_FROM (16 * MIB) // of all the spans of such slots

struct lock heap_lock;
u64 heap_allowance = -1UL;
static u64 heap_bytes;

enum region_use { UNCLAIMED, SEGMENT, PRIVATE, GUARDED };
static struct region {
    u8 use;
    u64 snapshot;
} regions[REGIONS];

bool within_allowance(u64 size)
{
    return size <= heap_allowance && heap_bytes <= heap_allowance - size;
}
void count_heap_bytes(long change) { heap_bytes += change; }
u64 counted_heap_bytes(void) { return heap_bytes; }

static bool alias_views(u64 object, u64 offset)
{
    u64 base = tagged(offset, 0);
    if (failed(sys(mremap, object, REGION, REGION, MREMAP_MAYMOVE | MREMAP_FIXED, base)))
        return false;
    sys(madvise, base, REGION, MADV_DONTDUMP);
    for (u32 version = 1; version < VIEW_COUNT; version++) {
        for (u64 at = offset, end; at < offset + REGION; at = end + PAGE) {
            end = next_replaced_page(at, version);
            if (end > at && failed(sys(mremap, tagged(at, 0), 0, end - at,
                                       MREMAP_MAYMOVE | MREMAP_FIXED, tagged(at, version))))
                return false;
        }
    }
    return true;
}

// Shared memory for one segment, aligned so that it can have huge pages; 0 on failure.
static u64 new_object(void)
{
    long area = map_memory(0, REGION + HUGE_PAGE, PROT_NONE, PRIVATE_MEMORY);
    if (failed(area))
        return 0;
    u64 object = round_up(area, HUGE_PAGE);
    if (failed(map_memory(object, REGION, READ_WRITE, SHARED_MEMORY | MAP_FIXED))) {
        sys(munmap, area, REGION + HUGE_PAGE);
        return 0;
    }
    if (object != (u64)area)
        sys(munmap, area, object - area);
    sys(munmap, object + REGION, area + HUGE_PAGE - object);
    return object;
}

static bool map_regions(u64 offset, u64 size, enum region_use use)
{
    u64 entries = (u64)(shadow_entries + offset / LINE), entries_size = size / LINE * sizeof(u16);
    if (failed(sys(mprotect, entries, entries_size, READ_WRITE)))
        return false;
    sys(madvise, (UNITS + offset / UNIT * sizeof(u32)) & -PAGE, size / UNIT * sizeof(u32),
        MADV_DODUMP);
    if (!HAS_VIEWS) {
        if (use != SEGMENT)
            sys(madvise, entries, entries_size, MADV_DODUMP);
        return !sys(mprotect, tagged(offset, 0), size, heap_protection());
    }
    if (use == SEGMENT) {
        u64 object = new_object();
        return object && alias_views(object, offset);
    }
    sys(madvise, entries, entries_size, MADV_DODUMP);
    for (u32 version = VERSION_FIRST; use == PRIVATE && version <= VERSION_LAST; version++)
        if (failed(sys(mprotect, tagged(offset, version), size, READ_WRITE)))
            return false;
    return true;
}

// Region 0 is never claimed, so offset 0 means failure.
static u64 claim(u64 size, enum region_use use)
{
    u64 wanted = size / REGION, run = 0;
    for (u64 step = 0; step < 2 * REGIONS; step++) {
        u64 last = (FIRST_REGION + step) % REGIONS;
        run = last && regions[last].use == UNCLAIMED ? run + 1 : 0;
        if (run < wanted)
            continue;
        u64 first = last + 1 - wanted;
        if (!map_regions(first * REGION, size, use))
            return 0;
        for (u64 i = first; i <= last; i++)
            regions[i].use = use;
        return first * REGION;
    }
    return 0;
}

bool claim_for_pool(u64 offset)
{
    if (regions[offset / REGION].use != UNCLAIMED || !map_regions(offset, REGION, PRIVATE))
        return false;
    regions[offset / REGION].use = PRIVATE;
    return true;
}

bool is_guarded(u64 offset)
{
    return offset < HEAP_LIMIT && regions[offset / REGION].use == GUARDED;
}

struct zone {
    u64 next, end;
};

// The size is a power of two, and the result is aligned to it.
static u64 take_offsets(u64 size, enum region_use use)
{
    static struct zone zones[GUARDED + 1];
    if (size >= REGION)
        return claim(size, use);
    struct zone *zone = &zones[use];
    if (round_up(zone->next, size) + size > zone->end) {
        u64 region = claim(REGION, use);
        if (!region)
            return 0;
        *zone = (struct zone){region + (use == SEGMENT ? 0 : SPARE), region + REGION};
    }
    u64 offset = round_up(zone->next, size);
    zone->next = offset + size;
    return offset;
}

static u64 take_from_page(struct zone *zone, u64 size, bool left_small)
{
    if (zone->next + size > zone->end) {
        u64 page = take_offsets(HUGE_PAGE, SEGMENT);
        if (!page)
            return 0;
        if (left_small)
            leave_page_small(page);
        if (page % REGION == 0 || page != zone->end)
            zone->next = page + (page % REGION ? 0 : SPARE);
        zone->end = page + HUGE_PAGE;
    }
    zone->next += size;
    return zone->next - size;
}

struct place {
    u64 offset, size;
    bool left_small;
};

// A class that has grown big gets huge pages of its own, so that its memory can go back when its
// blocks have gone, and longer spans, which waste less at their ends.
static struct place place_small_span(u64 slot_size, u32 class)
{
    static struct zone common, own[SMALL_CLASSES][2];
    static u64 class_bytes[SMALL_CLASSES], wide_bytes;
    bool wide = slot_size > WIDE_SLOT,
         left_small = HAS_VIEWS && wide && wide_bytes >= SMALL_PAGES_FROM;
    bool apart = left_small || class_bytes[class] >= OWN_PAGES_FROM;
    u64 size =
        apart ? max(UNIT, 1UL << log2_up(8 * slot_size)) : round_up(2 * slot_size + LINE, UNIT);
    class_bytes[class] += size;
    wide_bytes += wide ? size : 0;
    u64 offset = take_from_page(apart ? &own[class][left_small] : &common, size, left_small);
    return (struct place){offset, size, left_small};
}

static struct place place_large_span(u64 slot_size, u32 flags)
{
    u64 size = max(slot_size, UNIT);
    return (struct place){take_offsets(size, flags & SPAN_GUARDED ? GUARDED : PRIVATE), size,
                          false};
}

// History costs memory only as slots are reused, but for small slots it soon outweighs them.
static u32 history_depth(u64 slot_size, u64 slots)
{
    static u64 set_aside;
    if (settings.history)
        return min(settings.history, 15);
    u64 least = set_aside < HISTORY_BUDGET ? DEEP_HISTORY : set_aside < 2 * HISTORY_BUDGET ? 2 : 1;
    u64 depth = min(DEEP_HISTORY, max(least, slot_size / 128));
    set_aside += slots * depth * sizeof(struct slot);
    return depth;
}

struct span_state *new_span(u64 slot_size, u32 class, u32 flags)
{
    bool large = flags & SPAN_LARGE;
    struct place place =
        large ? place_large_span(slot_size, flags) : place_small_span(slot_size, class);
    u64 offset = place.offset;
    u64 slots =
        (place.size - (large ? 0 : LINE)) / slot_size; // a large slot has its own spare line
    if (!offset)
        return NULL;
    u32 depth = history_depth(slot_size, slots);
    void *records =
        arena_take(&record_arena, round_up((1 + depth) * slots * sizeof(struct slot), LINE));
    void *sets = arena_take(&spare_arena, large ? LINE : sizeof(struct slot_sets));
    struct span_state *span = records && sets ? arena_take(&span_arena, sizeof *span) : NULL;
    if (!span)
        return NULL;
    // Each page of records would fault twice, since it is read before it is written.
    if (slots * sizeof(struct slot) > PAGE)
        sys(madvise, (u64)records & -PAGE, slots * sizeof(struct slot), MADV_POPULATE_WRITE);
    *(struct span *)span = (struct span){offset, slot_size, (u64)records, slots, 0, depth, flags};
    span->reciprocal = ((1UL << 24) + slot_size / LINE - 1) / (slot_size / LINE);
    span->class = class;
    span->phase = (scramble(header->seed + header->span_count) >> 32) % VERSIONS;
    span->sets = sets;
    span->units = place.size / UNIT;
    span->left_small = place.left_small;
    for (u64 unit = 0; unit < span->units; unit++)
        store_release((u32 *)UNITS + offset / UNIT + unit, header->span_count);
    store_release(&header->span_count, header->span_count + 1);
    return span;
}

void enqueue_slot(struct slot_queue *queue, u32 handle)
{
    if (queue->length++)
        handle_span(queue->last)->next_free[queue->last % MAX_SLOTS] = handle;
    else
        queue->first = handle;
    queue->last = handle;
}

struct slot_ref dequeue_slot(struct slot_queue *queue, u32 class, u32 delay, u32 flags, u64 shift)
{
    if (queue->length <= delay) {
        if (!queue->fresh || queue->fresh->used == queue->fresh->slots) {
            queue->fresh = new_span(1UL << class, class, SPAN_LARGE | flags);
            if (queue->fresh)
                queue->fresh->offset += shift;
        }
        if (queue->fresh || !queue->length)
            return (struct slot_ref){queue->fresh, queue->fresh ? queue->fresh->used : 0};
    }
    struct slot_ref slot = {handle_span(queue->first), queue->first % MAX_SLOTS};
    queue->first = slot.span->next_free[slot.index];
    queue->length--;
    return slot;
}

bool take_snapshot(void)
{
    for (u64 i = 0; HAS_VIEWS && i < REGIONS; i++) {
        if (regions[i].use != SEGMENT)
            continue;
        if (!(regions[i].snapshot = new_object()))
            return false;
        copy_region(regions[i].snapshot, i * REGION);
    }
    return true;
}

void enter_snapshot(void)
{
    for (u64 i = 0; HAS_VIEWS && i < REGIONS; i++) {
        if (!regions[i].snapshot)
            continue;
        if (!alias_views(regions[i].snapshot, i * REGION)) {
            print_error("cannot give a forked child its own heap; raise vm.max_map_count");
            sys(exit_group, STATUS_FAILED); // going on would write to the parent's
        }
        redo_page_changes(i * REGION);
        sys(madvise, tagged(i * REGION, 0), reached_size(i * REGION), MADV_DODUMP);
        regions[i].snapshot = 0;
    }
}

void drop_snapshot(void)
{
    for (u64 i = 0; HAS_VIEWS && i < REGIONS; i++) {
        if (regions[i].snapshot) {
            sys(munmap, regions[i].snapshot, REGION);
            regions[i].snapshot = 0;
        }
    }
}
