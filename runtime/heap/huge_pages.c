// Gives small spans their memory, takes it back, and copies it for a fork.
//
// With small pages each view faults on each page, and takes its own TLB entry for it. So pages are
// huge, except those of wide slots, whose blocks may be barely touched. Without views the kernel
// chooses, and a fork needs no copy.
#include <linux/sysinfo.h>

#include "heap/huge_pages.h"
#include "heap/shadow.h"
#include "heap/small_pages.h"
#include "heap/spans.h"

#define UNITS_PER_PAGE (HUGE_PAGE / UNIT)
#define IDLE_PAGES_KEPT 16
#define SPARSE_UNITS (UNITS_PER_PAGE / 4)
#define UNMAPPING_STEP (64 * MIB / UNIT)
#define SMALL_PAGES (HUGE_PAGE / PAGE)
#define GIVE_BACK (HAS_VIEWS ? MADV_REMOVE : MADV_DONTNEED)
// Against the program's limits, the heap counts for no more than glibc's would. Its smallest chunk
// is half a line.
#define COUNTED_PAGE (HUGE_PAGE / 2)

static struct huge_page {
    u32 busy, present; // a bit for each unit
    bool left_small;
    bool whole; // it is known to be one huge page
} huge_pages[HEAP_LIMIT / HUGE_PAGE];
_Static_assert(UNITS_PER_PAGE == 32, "a page's units fill a word");
static u8 pages_reached[HEAP_LIMIT / REGION];
static u64 busy_units, busy_peak;                   // the peak since the last sweep
static u32 idle_pages[IDLE_PAGES_KEPT], idle_count; // oldest first

u64 busy_bytes(void) { return busy_units * UNIT; }
u64 reached_size(u64 region_offset) { return pages_reached[region_offset / REGION] * HUGE_PAGE; }
void leave_page_small(u64 offset) { huge_pages[offset / HUGE_PAGE].left_small = true; }

static bool make_huge(u64 address)
{
    (void)*(volatile char *)address; // the kernel collapses only a range that has a page
    return !sys(madvise, address, HUGE_PAGE, MADV_COLLAPSE);
}

// Sets a byte for each small page that is in memory; for all, if the kernel will not tell.
static void find_resident(u64 offset, u8 resident[SMALL_PAGES])
{
    if (failed(sys(mincore, tagged(offset, 0), HUGE_PAGE, resident)))
        fill_bytes(resident, 1, SMALL_PAGES);
}

bool make_huge_if_dense(u64 offset)
{
    struct huge_page *page = &huge_pages[offset / HUGE_PAGE];
    if (!page->left_small)
        return true;
    u8 resident[SMALL_PAGES];
    u32 count = 0;
    find_resident(offset & -HUGE_PAGE, resident);
    for (u32 i = 0; i < SMALL_PAGES; i++)
        count += resident[i] & 1;
    if (count < SMALL_PAGES / 2)
        return false;
    page->left_small = false;
    page->present = -1;
    page->whole = make_huge(tagged(offset & -HUGE_PAGE, 0));
    return true;
}

static void make_present(u64 page)
{
    u64 offset = page * HUGE_PAGE, entries_size = HUGE_PAGE / LINE * sizeof(u16);
    if (HAS_VIEWS && !huge_pages[page].left_small)
        huge_pages[page].whole = make_huge(tagged(offset, 0));
    if (!huge_pages[page].present)
        count_heap_bytes(COUNTED_PAGE);
    huge_pages[page].present = -1;
    if (offset % REGION >= reached_size(offset)) {
        pages_reached[offset / REGION] = offset % REGION / HUGE_PAGE + 1;
        sys(madvise, tagged(offset, 0), HUGE_PAGE, MADV_DODUMP);
        sys(madvise, shadow_entries + offset / LINE, entries_size, MADV_DODUMP);
        sys(madvise, shadow_entries + offset / LINE, entries_size, MADV_POPULATE_WRITE);
    }
}

static void remove_idle_page(u32 position)
{
    for (idle_count--; position < idle_count; position++)
        idle_pages[position] = idle_pages[position + 1];
}

// RSS counts a page once for each view that maps it. This leaves huge pages in view 0 alone; one
// fault brings a page back into a view that still needs it.
static void unmap_tagged_views(void)
{
    for (u64 first = 0, end; first < COUNT_OF(huge_pages); first = end + 1) {
        for (end = first; end < COUNT_OF(huge_pages) && huge_pages[end].whole;)
            end++;
        u64 offset = first * HUGE_PAGE, size = (end - first) * HUGE_PAGE;
        if (!size || sys(madvise, tagged(offset, 0), size, MADV_POPULATE_READ))
            continue;
        for (u32 version = VERSION_FIRST; version <= VERSION_LAST; version++)
            sys(madvise, tagged(offset, version), size, MADV_DONTNEED);
    }
}

void span_busy(struct span_state *span)
{
    for (u64 unit = span->offset / UNIT, end = unit + span->units; unit < end; unit++) {
        struct huge_page *page = &huge_pages[unit / UNITS_PER_PAGE];
        for (u32 i = 0; !page->busy && i < idle_count; i++)
            if (idle_pages[i] == unit / UNITS_PER_PAGE)
                remove_idle_page(i);
        page->busy |= 1U << unit % UNITS_PER_PAGE;
        if (page->busy & ~page->present)
            make_present(unit / UNITS_PER_PAGE);
    }
    span->idle = false;
    busy_units += span->units;
    busy_peak = max(busy_peak, busy_units);
    // A process is killed for its RSS as it grows. Steps of an eighth keep the faults linear.
    static u64 next_unmapping = UNMAPPING_STEP;
    if (HAS_VIEWS && busy_units >= next_unmapping && !small_pages_remapped) {
        next_unmapping = busy_units + max(UNMAPPING_STEP, busy_units / 8);
        unmap_tagged_views();
    }
}

void give_back_idle_pages(u64 kept_bytes)
{
    for (; idle_count * HUGE_PAGE > kept_bytes; remove_idle_page(0)) {
        sys(madvise, tagged(idle_pages[0] * HUGE_PAGE, 0), HUGE_PAGE, GIVE_BACK);
        huge_pages[idle_pages[0]].present = huge_pages[idle_pages[0]].whole = 0;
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
            sys(madvise, start + first * UNIT, count * UNIT, GIVE_BACK);
            idle &= -1UL << (first + count);
        }
        page->whole &= page->present == page->busy;
        page->present = page->busy;
    }
}

void span_idle(struct span_state *span)
{
    for (u64 unit = span->offset / UNIT, end = unit + span->units; unit < end; unit++) {
        if (!(huge_pages[unit / UNITS_PER_PAGE].busy &= ~(1U << unit % UNITS_PER_PAGE))) {
            give_back_idle_pages((IDLE_PAGES_KEPT - 1) * HUGE_PAGE);
            idle_pages[idle_count++] = unit / UNITS_PER_PAGE;
        }
    }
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

// Reading the rest would give it memory, in both processes.
static void copy_resident(u64 to, u64 offset)
{
    u8 resident[SMALL_PAGES];
    find_resident(offset, resident);
    for (u64 at = 0; at < HUGE_PAGE; at += PAGE)
        if (resident[at / PAGE] & 1)
            copy_bytes((void *)(to + at), (void *)tagged(offset + at, 0), PAGE);
}

// If it may, a page that is not in memory need not be empty.
static bool may_swap(void)
{
    struct sysinfo system;
    return sys(sysinfo, &system) || system.totalswap;
}

void copy_region(u64 to, u64 region_offset)
{
    for (u64 at = 0; at < reached_size(region_offset); at += HUGE_PAGE) {
        const struct huge_page *page = &huge_pages[(region_offset + at) / HUGE_PAGE];
        if (page->present && page->left_small && !may_swap())
            copy_resident(to + at, region_offset + at);
        else if (page->present)
            copy_page(to + at, region_offset + at);
    }
}
