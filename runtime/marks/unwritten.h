// Tells which marked bytes are still unwritten.
#pragma once

#include "marks/byte_marks.h"

INLINE bool is_changed(u8 mark) { return (mark | MARK_OWN) == MARK_CHANGED; }
INLINE bool is_fill(u8 mark) { return mark >> 6 & 1; }
INLINE bool is_zero_mark(u8 mark) { return (mark | MARK_OWN) == MARK_ZERO; }

// Gives the unwritten bits of each byte, and how many bytes have any. At most a line's worth.
u32 find_unwritten(const struct holder *holder, u64 address, u32 size, u8 *bits);
u8 changed_bits(u64 address);
void declare_unwritten(u64 address, u64 size); // they keep their values; only the first are marked
void mark_changed(u64 address, u8 value, u8 bits, bool own);
