// Hands out offsets for spans, and maps the memory behind them.
//
// Small spans lie in segments: shared memory that all 16 views map. Large spans are private memory,
// apart in each view. A fork cannot copy segments by itself, so it takes a snapshot of them.
#include "heap/spans.h"
#include "heap/shadow.h"
#include "heap/small_pages.h"

#define REGIONS (HEAP_LIMIT / REGION)
#define FIRST_REGION (16 * GIB / REGION) // the offsets of low fixed addresses are taken last
#define UNITS_PER_PAGE (HUGE_PAGE / UNIT)
#define IDLE_PAGES_KEPT 16
#define SPARSE_UNITS (UNITS_PER_PAGE / 4)
#define DEEP_HISTORY 12
#define HISTORY_BUDGET (32 * MIB)
// Against the program's limits, the heap counts for no more than glibc's would. Its smallest chunk
// is half a line.
#define COUNTED_PAGE (HUGE_PAGE / 2)

struct lock heap_lock;
u64 heap_allowance = -1UL;
static u64 heap_bytes;

enum region_use { UNCLAIMED, SEGMENT, PRIVATE, GUARDED };
static struct region {
    u8 use;
    u8 pages; // huge pages of a segment that spans have reached
    u64 snapshot;
} regions[REGIONS];

static struct huge_page {
    u32 busy, present; // a bit for each unit
} huge_pages[HEAP_LIMIT / HUGE_PAGE];
_Static_assert(UNITS_PER_PAGE == 32, "a page's units fill a word");
static u64 busy_units, busy_peak; // the peak since the last sweep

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

// With small pages each view faults on each page, and takes its own TLB entry for it.
static void make_huge(u64 address)
{
    (void)*(volatile char *)address; // the kernel collapses only a range that has a page
    sys(madvise, address, HUGE_PAGE, MADV_COLLAPSE);
}

static bool map_regions(u64 offset, u64 size, enum region_use use)
{
    u64 entries = (u64)(shadow_entries + offset / LINE), entries_size = size / LINE * sizeof(u16);
    if (failed(sys(mprotect, entries, entries_size, READ_WRITE)))
        return false;
    sys(madvise, (UNITS + offset / UNIT * sizeof(u32)) & -PAGE, size / UNIT * sizeof(u32),
        MADV_DODUMP);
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

static u64 take_offsets(u64 size, enum region_use use)
{
    static struct zone {
        u64 next, end;
    } zones[GUARDED + 1];
    if (size >= REGION)
        return claim(size, use);
    struct zone *zone = &zones[use];
    u64 alignment = use == SEGMENT ? UNIT : size;
    if (round_up(zone->next, alignment) + size > zone->end) {
        u64 region = claim(REGION, use);
        if (!region)
            return 0;
        // A spare unit lets an underflow of the first block land in memory.
        *zone = (struct zone){region + UNIT, region + REGION};
    }
    u64 offset = round_up(zone->next, alignment);
    zone->next = offset + size;
    return offset;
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
    u64 size = large ? max(slot_size, UNIT) : round_up(2 * slot_size + LINE, UNIT);
    u64 slots = (large ? size : size - LINE) / slot_size; // a large slot has its own spare line
    u64 offset = take_offsets(size, flags & SPAN_GUARDED ? GUARDED : large ? PRIVATE : SEGMENT);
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
    span->units = size / UNIT;
    for (u64 unit = 0; unit < span->units; unit++)
        store_release((u32 *)UNITS + offset / UNIT + unit, header->span_count);
    header->span_count++;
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

static void make_present(u64 page)
{
    struct region *region = &regions[page * HUGE_PAGE / REGION];
    u64 offset = page * HUGE_PAGE;
    make_huge(tagged(offset, 0));
    if (!huge_pages[page].present)
        count_heap_bytes(COUNTED_PAGE);
    huge_pages[page].present = -1;
    if (offset % REGION / HUGE_PAGE >= region->pages) {
        region->pages = offset % REGION / HUGE_PAGE + 1;
        sys(madvise, tagged(offset, 0), HUGE_PAGE, MADV_DODUMP);
        sys(madvise, shadow_entries + offset / LINE, HUGE_PAGE / LINE * sizeof(u16), MADV_DODUMP);
    }
}

void span_busy(struct span_state *span)
{
    for (u64 unit = span->offset / UNIT, end = unit + span->units; unit < end; unit++) {
        struct huge_page *page = &huge_pages[unit / UNITS_PER_PAGE];
        page->busy |= 1U << unit % UNITS_PER_PAGE;
        if (page->busy & ~page->present)
            make_present(unit / UNITS_PER_PAGE);
    }
    span->idle = false;
    busy_units += span->units;
    busy_peak = max(busy_peak, busy_units);
}

// Memory goes back to the system in whole huge pages, the longest idle first.
static void page_idle(u32 page)
{
    static u32 queue[IDLE_PAGES_KEPT], turn;
    u32 oldest = queue[turn];
    for (u32 i = 0; i < IDLE_PAGES_KEPT; i++)
        if (queue[i] == page)
            return;
    queue[turn] = page;
    turn = (turn + 1) % IDLE_PAGES_KEPT;
    if (huge_pages[oldest].present && !huge_pages[oldest].busy) {
        sys(madvise, tagged(oldest * HUGE_PAGE, 0), HUGE_PAGE, MADV_REMOVE);
        huge_pages[oldest].present = 0;
        count_heap_bytes(-COUNTED_PAGE);
    }
}

// Breaks up the huge pages that a few spans are holding. That slows those spans down, until another
// span of their page is used.
static void sweep_sparse_pages(void)
{
    for (struct huge_page *page = huge_pages; page < huge_pages + COUNT_OF(huge_pages); page++) {
        if (!page->busy || count_bits(page->busy) > SPARSE_UNITS)
            continue;
        u64 start = tagged((page - huge_pages) * HUGE_PAGE, 0);
        for (u64 idle = page->present & ~page->busy; idle;) {
            u32 first = __builtin_ctzl(idle), count = __builtin_ctzl(~(idle >> first));
            sys(madvise, start + first * UNIT, count * UNIT, MADV_REMOVE);
            idle &= -1UL << (first + count);
        }
        page->present = page->busy;
    }
}

void span_idle(struct span_state *span)
{
    for (u64 unit = span->offset / UNIT, end = unit + span->units; unit < end; unit++)
        if (!(huge_pages[unit / UNITS_PER_PAGE].busy &= ~(1U << unit % UNITS_PER_PAGE)))
            page_idle(unit / UNITS_PER_PAGE);
    span->idle = true;
    busy_units -= span->units;
    // Only when the heap has halved, so that one which is steady or growing never pays.
    if (busy_units <= busy_peak / 2 && busy_peak >= 2 * IDLE_PAGES_KEPT * UNITS_PER_PAGE) {
        busy_peak = busy_units;
        sweep_sparse_pages();
    }
}

// The bytes of this unit that a block has ever had, unless they have been given back.
static u64 unit_extent(u64 offset)
{
    bool present = huge_pages[offset / HUGE_PAGE].present >> offset / UNIT % UNITS_PER_PAGE & 1;
    struct span_state *span = present ? span_at(offset) : NULL;
    u64 end = span ? slot_offset(span, span->used) : 0;
    return end > offset ? min(end - offset, UNIT) : 0;
}

static void copy_page(u64 to, u64 offset)
{
    u64 total = 0;
    for (u64 at = 0; at < HUGE_PAGE; at += UNIT)
        total += round_up(unit_extent(offset + at), PAGE);
    if (total > HUGE_PAGE / 16)
        make_huge(to);
    for (u64 at = 0; at < HUGE_PAGE; at += UNIT)
        copy_bytes((void *)(to + at), (void *)tagged(offset + at, 0), unit_extent(offset + at));
}

bool take_snapshot(void)
{
    for (u64 i = 0; i < REGIONS; i++) {
        if (regions[i].use != SEGMENT)
            continue;
        if (!(regions[i].snapshot = new_object()))
            return false;
        for (u64 at = 0; at < regions[i].pages * HUGE_PAGE; at += HUGE_PAGE)
            if (huge_pages[(i * REGION + at) / HUGE_PAGE].present)
                copy_page(regions[i].snapshot + at, i * REGION + at);
    }
    return true;
}

void enter_snapshot(void)
{
    for (u64 i = 0; i < REGIONS; i++) {
        if (!regions[i].snapshot)
            continue;
        if (!alias_views(regions[i].snapshot, i * REGION)) {
            print_error("cannot give a forked child its own heap; raise vm.max_map_count");
            sys(exit_group, STATUS_FAILED); // going on would write to the parent's
        }
        redo_page_changes(i * REGION);
        sys(madvise, tagged(i * REGION, 0), regions[i].pages * HUGE_PAGE, MADV_DODUMP);
        regions[i].snapshot = 0;
    }
}

void drop_snapshot(void)
{
    for (u64 i = 0; i < REGIONS; i++) {
        if (regions[i].snapshot) {
            sys(munmap, regions[i].snapshot, REGION);
            regions[i].snapshot = 0;
        }
    }
}
