// The marks of unwritten bytes, as abi/uninit.py defines them.
#pragma once

#include "heap/heap.h"

#define EACH_BYTE 0x0101010101010101UL

#if HAS_MARKS
extern u8 *marks; // NULL without --uninit
#else
static u8 *const marks = NULL;
#endif

#define MARK_TABLES (STATE + MARK_TABLES_AT)
#define mark_owners ((u8 *)MARK_TABLES + PAGE)
#define unmarked_units (mark_owners + MARKS_SIZE / UNIT)
#define changed_words ((struct changed_word *)(unmarked_units + HEAP_LIMIT / UNIT))

INLINE u8 *mark_of(u64 address) { return marks + address % MARKS_SIZE; }
INLINE u8 *owner_of(u64 address) { return mark_owners + address % MARKS_SIZE / UNIT; }
INLINE u8 as_owner(u64 address) { return 1 + offset_of(address) / MARKS_SIZE; }
// Otherwise whatever marks are there belong to another address.
INLINE bool owns_marks(u64 address)
{
    return in_views(address) && offset_of(address) < HEAP_LIMIT &&
           *owner_of(address) == as_owner(address);
}

// The live block from malloc that a pointer is in.
struct holder {
    u64 start, end; // with the pointer's version; both 0 if there is none
    struct slot record;
};

INLINE struct holder holder_of(u64 address)
{
    u64 start = 0, offset = offset_of(address);
    struct slot record = in_views(address) ? malloc_block_at(offset, &start) : (struct slot){0};
    if (!SLOT_LIVE(record) || SLOT_VERSION(record) != version_of(address) ||
        offset - start >= SLOT_SIZE(record))
        return (struct holder){0};
    start += address - offset;
    return (struct holder){start, start + SLOT_SIZE(record), record};
}

long reserve_marks(void); // 0 or -errno
void claim_marks(u64 address);
void clear_marks(u64 address, u64 size); // whosever they are
u64 first_marked(u64 address, u64 size); // 0 if there is none
void mark_unwritten(u64 address, u64 size, bool has_untouched_pages);
void mark_on_demand(u64 address);
void mark_written(u64 address, u64 size); // before the write
void release_marks(u64 address, u64 size);
