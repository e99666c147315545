// Gives the heap's memory MTE's tags, and pads each block to the end of its last granule.
//
// A live block's granules have its version. All others have VERSION_FREE, or 0 if they are new.
#include <linux/futex.h>

#include "heap/memory_tags.h"
#include "heap/spans.h"

#define LINES_EXCUSED 4096

static u64 excused[1024]; // serials

static void pad(u64 end) { fill_bytes((void *)end, PADDING_BYTE, -end % GRANULE); }

// Tagging gives a page memory, and a huge block may be barely touched. Its pages cannot wait for a
// fault to be tagged, since a system call would fail on them instead.
void tag_new_block(u64 address, u64 size)
{
    u64 end = address + round_up(size, GRANULE), middle = address + WHOLLY_TAGGED / 2;
    u64 last_part = (end - WHOLLY_TAGGED / 2) & -PAGE;
    if (size > WHOLLY_TAGGED && last_part > middle &&
        !failed(map_memory(middle, last_part - middle, READ_WRITE, RESERVED_MEMORY | MAP_FIXED))) {
        store_tags(address, middle - address);
        store_tags(last_part, end - last_part);
    } else {
        store_tags(address, end - address);
    }
    pad(address + size);
    release_fence();
}

// The kernel adds 0 to a word of it. The caller has turned the kernel's checks of tags off.
static bool is_writable(u64 page)
{
    u32 nobody_waits;
    return system_call(SYS_futex, (u64)&nobody_waits, FUTEX_WAKE_OP_PRIVATE, 0, 0, page,
                       FUTEX_OP(FUTEX_OP_ADD, 0, FUTEX_OP_CMP_LT, 0)) != -EFAULT;
}

// The program may have protected or unmapped some of a block's pages.
static void store_tags_where_possible(u64 address, u64 size)
{
    if (!size || likely(!span_at(offset_of(address))->mapping_changed)) {
        store_tags(address, size);
        return;
    }
    bool checked = kernel_checks_tags();
    set_tag_control(false);
    for (u64 at = address, end; at < address + size; at = end) {
        end = min((at & -PAGE) + PAGE, address + size);
        if (is_writable(mapped_address(at)))
            store_tags(at, end - at);
    }
    set_tag_control(checked);
}

// A huge block's end has moved into the part that had no tags.
static void tag_new_last_part(u64 address, u64 had, u64 has)
{
    u64 from = (address + max(has, WHOLLY_TAGGED) - WHOLLY_TAGGED / 2) & -PAGE;
    u64 to = (address + had - WHOLLY_TAGGED / 2) & -PAGE;
    if (from < to && !sys(mprotect, from, to - from, heap_protection()) && from < address + has)
        store_tags(from, min(to, address + has) - from);
}

void tag_resized_block(u64 address, u64 old, u64 size)
{
    u64 had = round_up(old, GRANULE), has = round_up(size, GRANULE);
    bool is_ours = !span_at(offset_of(address))->mapping_changed;
    if (has < had && had > WHOLLY_TAGGED && is_ours)
        tag_new_last_part(address, had, has);
    if (has > had)
        store_tags_where_possible(address + had, has - had);
    else // any pages beyond these are given back
        tag_freed_block(offset_of(address) + has, min(had - has, max(SMALL_LIMIT, 17 * PAGE)));
    if (is_ours)
        pad(address + size);
    release_fence();
}

void tag_freed_block(u64 offset, u64 size)
{
    store_tags_where_possible(tagged(offset, VERSION_FREE), round_up(size, GRANULE));
}

void note_lost_tags(u64 address, u64 size)
{
    struct span_state *span;
    for (u64 at = offset_of(address), end = at + size; at < end && (span = span_at(at));
         at = (span->offset & -PAGE) + span->units * UNIT)
        span->tags_lost = true;
}

bool may_have_lost_tags(u64 address)
{
    const struct span_state *span = in_views(address) ? span_at(offset_of(address)) : NULL;
    return span && span->tags_lost;
}

// A huge block's middle has tags only if the block has grown there, and then waits for its faults.
static void restore_part(u64 from, u64 to, u64 start, struct slot block)
{
    u64 end = start + round_up(SLOT_SIZE(block), GRANULE), version = SLOT_VERSION(block);
    u64 middle = start + WHOLLY_TAGGED / 2, last_part = (end - WHOLLY_TAGGED / 2) & -PAGE;
    to = min(to, end);
    if (to - from > PAGE && last_part > middle) {
        if (from < min(to, middle))
            store_tags_where_possible(tagged(from, version), min(to, middle) - from);
        from = max(from, last_part);
    }
    if (from < to)
        store_tags_where_possible(tagged(from, version), to - from);
}

void restore_tags(u64 address, u64 size)
{
    u64 end = round_up(offset_of(address) + min(size, HEAP_LIMIT), PAGE);
    for (u64 at = offset_of(address) & -PAGE, next; at < end; at = next) {
        struct slot_ref slot = slot_at(at);
        next = slot.span ? start_of(slot) + slot.span->slot_size : at + LINE;
        if (!span_at(at))
            return;
        if (slot.span && slot.span->tags_lost && SLOT_LIVE(*record_of(slot)))
            restore_part(at, end, start_of(slot), *record_of(slot));
    }
}

// A longer mapping is the middle of a huge block, which has none.
void clear_page_tags(u64 address, u64 size)
{
    size = round_up(size, PAGE);
    if (size <= WHOLLY_TAGGED && !sys(madvise, address, size, MADV_POPULATE_WRITE))
        store_tags(address, size);
}

u64 take_changed_padding(struct slot_ref slot, u64 *first)
{
    const struct slot *record = record_of(slot);
    struct slot seen = {load_acquire(&record->low), load_acquire(&record->high)};
    u64 end = tagged(start_of(slot), SLOT_VERSION(seen)) + SLOT_SIZE(seen);
    if (!SLOT_LIVE(seen) || slot.span->mapping_changed)
        return 0;
    const u8 *from = (const u8 *)end, *to = (const u8 *)round_up(end, GRANULE);
    while (from < to && *from == PADDING_BYTE)
        from++;
    while (to > from && to[-1] == PADDING_BYTE)
        to--;
    if (likely(from == to))
        return 0;
    acquire_fence();
    // At exit, another thread may have freed or resized it meanwhile.
    if (load_acquire(&record->low) != seen.low || load_acquire(&record->high) != seen.high)
        return 0;
    *first = (u64)from;
    bool is_known = exchange(&excused[SLOT_SERIAL(seen) % COUNT_OF(excused)], SLOT_SERIAL(seen)) ==
                    SLOT_SERIAL(seen);
    return is_known ? 0 : to - from;
}

void excuse_padding(u64 address, u64 size)
{
    u64 start, first = offset_of(address) & -LINE;
    u64 end = offset_of(address) + min(size, LINES_EXCUSED * LINE);
    // A loop has run through the padding before its first fault.
    for (u64 line = first - LINE; in_views(address) && line < end; line += LINE) {
        u64 serial = SLOT_SERIAL(malloc_block_at(line, &start));
        if (serial)
            store_release(&excused[serial % COUNT_OF(excused)], serial);
    }
}
