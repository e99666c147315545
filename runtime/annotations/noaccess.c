// Bytes that the program has marked as inaccessible.
//
// A request cannot hand back a tagged pointer, so a map has a bit for each byte. The shadow sends
// every access to a marked line to the slow path, and those to the line before, whose entry looks
// ahead. Marks in the heap name their block, so they end with it at no cost to free. A race can
// only lose a mark, and there is no lock.
#include "annotations/noaccess.h"
#include "annotations/outside_heap.h"
#include "heap/heap.h"
#include "heap/shadow.h"
#include "journal/journal.h"
#include "pools/pools.h"
#include "pools/protect.h"
#include "pools/regions.h"

#define MOST_MARKED (64 * MIB) // by one request, since the map takes a quarter as much
#define FANOUT (1UL << NOACCESS_LEVEL_BITS)

struct noaccess_page {
    struct noaccess_line lines[LEAST_PAGE / LINE];
    bool prepared; // outside the heap: its lines can be watched
} __attribute__((aligned(LINE)));

static bool distrusted;

INLINE u64 key_of(u64 address)
{
    return in_views(address) ? tagged(offset_of(address), 0) : address;
}

static u64 node_at(u64 *link, u64 size, bool create)
{
    if (create && !load_acquire(link))
        compare_and_swap(link, 0, (u64)arena_take(&spare_arena, size));
    return load_acquire(link);
}

// If there is none, `*next` is the first key after this one that may have any.
static struct noaccess_page *page_at(u64 key, bool create, u64 *next)
{
    u64 *link = &header->noaccess, span = LEAST_PAGE << NOACCESS_LEVELS * NOACCESS_LEVEL_BITS;
    for (; span > LEAST_PAGE; span /= FANOUT) {
        u64 *node = (u64 *)node_at(link, FANOUT * sizeof *node, create);
        if (!node)
            break;
        link = node + key % span / (span / FANOUT);
    }
    *next = (key & -span) + span;
    return span > LEAST_PAGE ? NULL : (void *)node_at(link, sizeof(struct noaccess_page), create);
}

INLINE struct noaccess_line *line_in(struct noaccess_page *page, u64 key)
{
    return &page->lines[key % LEAST_PAGE / LINE];
}

#define EACH_MARKED_PAGE(page, at, stop, from, to, create)                                         \
    for (u64 at = (from), stop; at < (to); at = stop)                                              \
        for (struct noaccess_page *page = page_at(at, create, &stop); page; page = NULL)
#define EACH_LINE(at, from, to) for (u64 at = (from); at < (to); at = (at | (LINE - 1)) + 1)

// The bits of the bytes from `at` up to `end` or the end of the line.
INLINE u64 bits_of(u64 at, u64 end) { return -1UL >> (LINE - min(end - at, LINE)) << at % LINE; }
INLINE u64 end_of(u64 key, u64 size)
{
    return key < USER_ADDRESS_LIMIT ? key + min(size, USER_ADDRESS_LIMIT - key) : 0;
}

u32 serial_around(u64 address)
{
    u64 start;
    struct slot block =
        in_views(address) ? malloc_block_at(offset_of(address), &start) : (struct slot){0};
    return SLOT_LIVE(block) ? SLOT_SERIAL(block) : 0;
}

// The bytes are read again after the owner, or an earlier block's could pass for a new one's.
INLINE u64 present_marks(const struct noaccess_line *line, u64 key)
{
    return line->bytes && load_acquire(&line->owner) == serial_around(key) ? line->bytes : 0;
}

static u64 marked_bytes(u64 key)
{
    u64 next;
    struct noaccess_page *page = page_at(key, false, &next);
    return page ? present_marks(line_in(page, key), key) : 0;
}

static bool is_watched(u64 key) { return marked_bytes(key) || marked_bytes(key + LINE); }

bool keeps_blank(u64 offset) { return is_watched(tagged(offset, 0)); }

static void set_bits(struct noaccess_line *line, u64 bytes, u32 owner, u32 stack)
{
    if (load_acquire(&line->owner) != owner) {
        line->bytes = 0;
        store_release(&line->owner, owner);
    }
    line->stack = stack;
    fetch_or(&line->bytes, bytes);
}

static void mark_in_heap(u64 address, u64 size, u32 stack)
{
    u64 start, offset = offset_of(address);
    struct slot block = malloc_block_at(offset, &start);
    if (!SLOT_LIVE(block) || (version_of(address) && version_of(address) != SLOT_VERSION(block)))
        return;
    u64 end = tagged(min(offset + size, start + SLOT_SIZE(block)), 0);
    EACH_MARKED_PAGE (page, at, stop, tagged(offset, 0), end, true) {
        EACH_LINE (key, at, min(stop, end)) {
            set_bits(line_in(page, key), bits_of(key, end), SLOT_SERIAL(block), stack);
            shadow_entries[line_index(key)] = 0;
            if (offset_of(key) >= start + LINE)
                shadow_entries[line_index(key) - 1] = 0;
        }
    }
}

static void mark_outside_heap(u64 address, u64 size, u32 stack)
{
    u64 end = end_of(address, size);
    EACH_MARKED_PAGE (page, at, stop, address, end, true) {
        if (!page->prepared && !(page->prepared = prepare_outside_page(at & -LEAST_PAGE)))
            return;
        if (!state_has(STATE_NOACCESS_OUTSIDE)) {
            ranges_need_more = true;
            set_state_flag(STATE_NOACCESS_OUTSIDE);
        }
        EACH_LINE (key, at, min(stop, end)) {
            set_bits(line_in(page, key), bits_of(key, end), 0, stack);
            watch_outside_line(key, true);
            if (key % REGION >= LINE)
                watch_outside_line(key - LINE, true);
        }
    }
}

void mark_inaccessible(u64 address, u64 size, u32 stack)
{
    if (!size || !requests_are_trusted())
        return;
    if (size > MOST_MARKED)
        notify_once(NOTICE_NOACCESS_TOO_LONG, MOST_MARKED);
    if (in_views(address) && !state_has(STATE_MTE))
        mark_in_heap(address, min(size, MOST_MARKED), stack);
    else if (HAS_CHECK_TABLE)
        mark_outside_heap(address, min(size, MOST_MARKED), stack);
    else
        notify_once(NOTICE_NOACCESS_IGNORED, address);
}

// A large block's entries are set on demand, and those of protections and pools are theirs.
static void stop_watching(u64 key, u32 owner)
{
    if (is_watched(key))
        return;
    if (HAS_CHECK_TABLE && !in_views(key)) {
        watch_outside_line(key, false);
        return;
    }
    u64 start, line = offset_of(key) & -LINE;
    struct slot block = malloc_block_at(line, &start);
    if (serial_around(key) == owner && in_small_span(key) && line < start + SLOT_SIZE(block) &&
        !(header->protections && protection_at(line)) && !is_pool_line(line))
        shadow_entries[line / LINE] =
            make_entry(SLOT_VERSION(block), start + SLOT_SIZE(block) - line);
}

static void clear_bits(u64 from, u64 size, bool unmapped)
{
    u64 end = end_of(from, size);
    EACH_MARKED_PAGE (page, at, stop, from, end, false) {
        EACH_LINE (key, at, min(stop, end)) {
            struct noaccess_line *line = line_in(page, key);
            if (!line->bytes || and_fetch(&line->bytes, ~bits_of(key, end)))
                continue;
            stop_watching(key, line->owner);
            if (key % REGION >= LINE)
                stop_watching(key - LINE, line->owner);
        }
        page->prepared &= !unmapped;
    }
}

void mark_accessible(u64 address, u64 size)
{
    // A pool may be annotated by adi.h too, and then its pointers are tagged.
    const struct region_state *region = in_views(address) ? region_at(offset_of(address)) : NULL;
    bool is_alias = region && region->outside_heap;
    clear_bits(is_alias ? original_address(offset_of(address)) : key_of(address), size, false);
}

void noaccess_memory_gone(u64 address, u64 size)
{
    if (!header->noaccess)
        return;
    if (HAS_CHECK_TABLE)
        forget_outside_mapping();
    clear_bits(key_of(address), round_up(size, PAGE), true);
}

u64 first_noaccess_byte(u64 address, u64 size)
{
    u64 from = key_of(address), end = end_of(from, size);
    if (distrusted || state_has(STATE_CHECKS_OFF))
        return 0;
    EACH_MARKED_PAGE (page, at, stop, from, end, false) {
        EACH_LINE (key, at, min(stop, end)) {
            const struct noaccess_line *line = line_in(page, key);
            u64 marked = line->bytes & bits_of(key, end);
            if (marked && (marked &= present_marks(line, key)))
                return address + ((key & -LINE) + __builtin_ctzl(marked) - from);
        }
    }
    return 0;
}

u32 marking_stack(u64 address)
{
    u64 next, key = key_of(address);
    struct noaccess_page *page = page_at(key, false, &next);
    return page ? line_in(page, key)->stack : 0;
}

void distrust_requests(void)
{
    distrusted = true;
    if (header->noaccess)
        notify_once(NOTICE_REQUESTS_MISSED, 0);
}

bool requests_are_trusted(void)
{
    if (distrusted)
        notify_once(NOTICE_REQUESTS_MISSED, 0);
    return !distrusted;
}
