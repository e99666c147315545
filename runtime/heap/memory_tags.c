// Gives the heap's memory MTE's tags, and pads each block to the end of its last granule.
//
// A live block's granules have its version. All others have VERSION_FREE, or 0 if they are new.
#include "heap/memory_tags.h"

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

void tag_resized_block(u64 address, u64 old, u64 size)
{
    u64 had = round_up(old, GRANULE), has = round_up(size, GRANULE);
    if (has > had)
        store_tags(address + had, has - had);
    else // any pages beyond these are given back
        tag_freed_block(offset_of(address) + has, min(had - has, max(SMALL_LIMIT, 17 * PAGE)));
    pad(address + size);
    release_fence();
}

void tag_freed_block(u64 offset, u64 size)
{
    store_tags(tagged(offset, VERSION_FREE), round_up(size, GRANULE));
}

bool may_have_lost_tags(u64 address)
{
    const struct span_state *span = in_views(address) ? span_at(offset_of(address)) : NULL;
    return span && span->mapping_changed;
}

void restore_page_tags(u64 address)
{
    u64 start, page = offset_of(address) & -PAGE;
    struct slot block = malloc_block_at(offset_of(address), &start);
    u64 from = max(start, page), to = min(start + round_up(SLOT_SIZE(block), GRANULE), page + PAGE);
    if (SLOT_LIVE(block) && from < to && !sys(madvise, tagged(page, 0), PAGE, MADV_POPULATE_WRITE))
        store_tags(tagged(from, SLOT_VERSION(block)), to - from);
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
