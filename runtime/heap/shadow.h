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

INLINE void fill_entries(u16 *entry, u64 count, u16 value)
{
    for (; count >= 4; count -= 4, entry += 4)
        *(u64 *)entry = four_entries(value);
    if (count & 2)
        *(u32 *)entry = four_entries(value);
    if (count & 1)
        entry[count - 1] = value;
}

// Sets the entries of the last `size` bytes of a block, which start at a line.
INLINE void set_shadow_live(u64 offset, u64 size, u32 version)
{
    u16 *entry = shadow_entries + offset / LINE;
    if (size > LINE) {
        u64 whole = lines_of(size) - 2;
        fill_entries(entry, whole, make_entry(version, ENTRY_REACH));
        entry += whole;
        size -= whole * LINE;
        *entry++ = make_entry(version, size);
        size -= LINE;
    }
    *entry = make_entry(version, size);
}

INLINE void set_shadow_free(u64 offset, u64 size)
{
    fill_entries(shadow_entries + offset / LINE, lines_of(size), make_entry(VERSION_FREE, 0));
}

// True if the range is certainly valid. It settles ranges of up to two lines.
INLINE bool surely_valid(u64 address, u64 size)
{
    if (!in_views(address))
        return true;
    u16 entry = shadow_entries[line_index(address)];
    return entry_version(entry) == version_of(address) && size <= ENTRY_REACH &&
           address % LINE + size <= entry_valid(entry);
}

void clear_shadow(u64 offset, u64 size);
