// Compares how a block is released with how it was made.
#include "intercept/mismatch.h"
#include "report/report.h"

static void report_mismatch(u64 address, u64 start, u32 operation, u32 way, u64 size)
{
    struct access access = {.address = address,
                            .size = size,
                            .bad = address,
                            .base = start,
                            .operation = operation,
                            .via = VIA_MISMATCH,
                            .detail = way >> (SLOT_FREED_SHIFT - SLOT_FAMILY_SHIFT),
                            .family = family_in(way)};
    report_error(&access, here());
}

static bool is_mismatch(struct slot record, u32 way, u64 size)
{
    u32 made = record.high >> SLOT_FAMILY_SHIFT;
    bool wrong_size = size != NO_SIZE && size != SLOT_SIZE(record);
    if (family_in(made) == FAMILY_ANY)
        return false;
    // Plain free suits any alignment, and not every way of asking for one is recorded.
    if (family_in(made) == FAMILY_MALLOC && family_in(way) == FAMILY_MALLOC)
        return wrong_size || (made != FAMILY_MALLOC && way != FAMILY_MALLOC && made != way);
    return (made != way || wrong_size) && !state_has(STATE_OWN_OPERATORS);
}

NOINLINE void compare_release(struct slot *record, u64 address, u32 operation, u32 way, u64 size)
{
    if (unlikely(is_mismatch(*record, way, size)))
        report_mismatch(address, address, operation, way, size);
    if (SLOT_LIVE(*record))
        forget_alignment(record);
}

// The C++ ABI puts the count in the last word of a prefix that is as long as the elements'
// alignment.
COLD u64 counted_array(u64 address, u32 operation, u32 way)
{
    u64 start, offset = offset_of(address);
    struct slot record = in_views(address) ? malloc_block_at(offset - 1, &start) : (struct slot){0};
    if (!SLOT_LIVE(record) || SLOT_FAMILY(record) != FAMILY_NEW_ARRAY ||
        SLOT_VERSION(record) != version_of(address) || family_in(way) == FAMILY_NEW_ARRAY)
        return 0;
    u64 prefix = offset - start,
        aligned = SLOT_FREED(record) ? 1UL << (SLOT_FREED(record) - 1) : 16;
    if ((prefix != sizeof(u64) && prefix != aligned) || prefix > SLOT_SIZE(record) ||
        !readable(address - sizeof(u64), sizeof(u64)))
        return 0;
    u64 count = ((const u64 *)address)[-1], rest = SLOT_SIZE(record) - prefix;
    if (count ? !rest || rest % count : rest)
        return 0;
    report_mismatch(address, address - prefix, operation, way, NO_SIZE);
    return address - prefix;
}
