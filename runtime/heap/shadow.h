// The shadow: for each line of the heap, its version and how many bytes are valid from its start.
#pragma once

#include "base/state.h"

#define shadow_entries ((u16 *)SHADOW)

INLINE u16 make_entry(u32 version, u64 valid)
{
    return (ENTRY_BIAS - version) << 8 | (ENTRY_REACH - min(valid, ENTRY_REACH));
}
INLINE u32 entry_version(u16 entry) { return ENTRY_BIAS - (entry >> 8); }
INLINE u32 entry_valid(u16 entry) { return ENTRY_REACH - (entry & 0xff); }
INLINE u64 four_entries(u16 entry) { return entry * 0x0001000100010001UL; }
INLINE u64 lines_of(u64 size) { return size ? (size + LINE - 1) / LINE : 1; }

// The count is not 0.
INLINE void fill_entries(u16 *entry, u64 count, u16 value)
{
    if (likely(count <= 4)) {
        entry[0] = entry[(count - 1) / 2] = entry[count / 2] = entry[count - 1] = value;
        return;
    }
    for (u64 i = 0; i < count - 4; i += 4)
        *(u64 *)(entry + i) = four_entries(value);
    *(u64 *)(entry + count - 4) = four_entries(value);
}

// Sets the entries of the last `size` bytes of a block, which start at a line.
INLINE void set_shadow_live(u64 offset, u64 size, u32 version)
{
    u16 *entry = shadow_entries + offset / LINE, whole = make_entry(version, ENTRY_REACH);
    u64 last = lines_of(size) - 1;
    u16 end = whole + ENTRY_REACH - (size - last * LINE);
    if (unlikely(last >= 4))
        fill_entries(entry, last - 1, whole);
    // With fewer lines some of these stores overwrite others, which costs less than a branch.
    entry[0] = entry[last / 2] = whole;
    entry[last - (last > 0)] = end - LINE;
    entry[last] = end;
}

INLINE void set_shadow_free(u64 offset, u64 size)
{
    fill_entries(shadow_entries + offset / LINE, lines_of(size), make_entry(VERSION_FREE, 0));
}

// Set once a range's versions are not all that its check has to look at.
extern bool ranges_need_more;

// It settles ranges of up to two lines.
INLINE bool versions_surely_match(u64 address, u64 size)
{
    if (!in_views(address))
        return true;
    // What is left is the number of invalid bytes, and more if the versions differ.
    u64 invalid =
        shadow_entries[line_index(address)] ^ make_entry(version_of(address), ENTRY_REACH);
    return size <= ENTRY_REACH && invalid + address % LINE + size <= ENTRY_REACH;
}

// True if the range is certainly valid.
INLINE bool surely_valid(u64 address, u64 size)
{
    return in_views(address) ? versions_surely_match(address, size)
                             : !state_has(STATE_NOACCESS_OUTSIDE);
}

void clear_shadow(u64 offset, u64 size);
