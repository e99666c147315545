// Sets and clears the marks of whole ranges. Single stores clear their own, inline.
#include "marks/byte_marks.h"
#include "heap/shadow.h"
#include "journal/journal.h"

#define DUMPED_TOGETHER (4 * UNIT)
#define ALWAYS_FILLED (16 * KIB)
#define MOST_BROUGHT_IN (32 * MIB)

u8 *marks;
static long brought_in; // roughly

long reserve_marks(void)
{
    u64 tables = MARK_TABLES, first = STATE + SECOND_CHECK_TABLE_AT;
    u64 size = round_up(MARKS_AT - SECOND_CHECK_TABLE_AT + MARKS_SIZE, PAGE) + PAGE;
    u64 tables_size = (u64)(changed_words + (1 << CHANGED_WORD_BITS)) - tables;
    long result;
    if ((result = sys(mprotect, tables, tables_size, READ_WRITE)) ||
        (result = sys(mprotect, first, size, READ_WRITE)))
        return result;
    sys(madvise, tables, tables_size, MADV_DODUMP);
    // Stores outside the heap touch pages here and there.
    sys(madvise, first, size, MADV_NOHUGEPAGE);
    marks = (u8 *)STATE + MARKS_AT;
    ranges_need_more = true;
    *(struct mark_tables *)tables =
        (struct mark_tables){(u64)marks, (u64)mark_owners, (u64)unmarked_units, (u64)changed_words};
    header->mark_tables = tables;
    turn_checks_on(); // in the second table too
    return 0;
}

// It reads first, so that pages which have never had a mark stay untouched.
void clear_marks(u64 address, u64 size)
{
    volatile u8 *at = mark_of(address);
    for (; size >= sizeof(u64); size -= sizeof(u64), at += sizeof(u64))
        if (*(volatile u64 *)at)
            *(volatile u64 *)at = 0;
    for (; size; size--, at++)
        if (*at)
            *at = 0;
}

static COLD void take_over(u64 address)
{
    if (*owner_of(address))
        clear_marks(address & -UNIT, UNIT);
    u64 first = (u64)mark_of(address & -DUMPED_TOGETHER);
    sys(madvise, first & -PAGE, DUMPED_TOGETHER + PAGE, MADV_DODUMP);
    *owner_of(address) = as_owner(address);
}

void claim_marks(u64 address)
{
    if (unlikely(*owner_of(address) != as_owner(address)))
        take_over(address);
}

INLINE u64 within_unit(u64 address, u64 end) { return min(end - address, UNIT - address % UNIT); }

u64 first_marked(u64 address, u64 size)
{
    for (u64 end = address + size, part; address < end; address += part) {
        part = within_unit(address, end);
        if (!owns_marks(address))
            continue;
        const u8 *first = mark_of(address);
        for (u64 at = 0; at < part; at += sizeof(u64)) {
            u64 word = *(const u64 *)(first + at);
            if (word && at + __builtin_ctzl(word) / 8 < part)
                return address + at + __builtin_ctzl(word) / 8;
        }
    }
    return 0;
}

static void fill(u64 address, u64 size)
{
    volatile u8 *byte = (u8 *)address, *mark = mark_of(address), *end = byte + size;
    for (; (u64)byte % sizeof(u64) && byte < end; byte++, mark++)
        *byte = *mark = FILL >> (u64)byte % sizeof(u64) * 8;
    for (; byte + sizeof(u64) <= end; byte += sizeof(u64), mark += sizeof(u64))
        *(volatile u64 *)byte = FILL, *(volatile u64 *)mark = FILL;
    for (; byte < end; byte++, mark++)
        *byte = *mark = FILL >> (u64)byte % sizeof(u64) * 8;
}

INLINE u8 *unmarked_flag(u64 address) { return &unmarked_units[offset_of(address) / UNIT]; }

// Filling a block brings in pages that the program might never have touched, so that has a budget.
static NOINLINE u64 affordable_end(u64 address, u64 size)
{
    u64 end = min(address + size, round_up(address + EAGERLY_MARKED, UNIT));
    u8 resident = 0;
    sys(mincore, (end - 1) & -PAGE, PAGE, &resident);
    if (resident & 1)
        return end;
    if (brought_in < (long)MOST_BROUGHT_IN) {
        fetch_add(&brought_in, end - address);
        return end;
    }
    notify_once(NOTICE_BLOCKS_UNMARKED, size);
    return address + PAGE;
}

void mark_unwritten(u64 address, u64 size, bool has_untouched_pages)
{
    u64 end = address + size, on_demand_from = address + EAGERLY_MARKED;
    u64 filled = likely(size <= ALWAYS_FILLED) ? end : affordable_end(address, size);
    for (u64 part; address < end; address += part) {
        part = within_unit(address, end);
        u64 first = min(part, filled - min(filled, address));
        if (likely(first)) {
            claim_marks(address);
            fill(address, first);
        }
        if (likely(first == part))
            continue;
        if (owns_marks(address))
            clear_marks(address + first, part - first);
        *unmarked_flag(address) = has_untouched_pages && address >= on_demand_from;
    }
}

// A page that is in memory has been written by someone, and one that is not still holds zeros.
static COLD void mark_unit(u64 unit)
{
    static struct lock marking;
    u8 resident[UNIT / PAGE];
    struct holder holder = holder_of(unit);
    if (!holder.end)
        return;
    lock(&marking);
    if (*unmarked_flag(unit) && !sys(mincore, unit, UNIT, resident)) {
        claim_marks(unit);
        // An access that starts in the unit before may be under way, and is not made to wait.
        for (u64 at = unit + ENTRY_REACH; at < min(unit + UNIT, holder.end);
             at = (at | (PAGE - 1)) + 1)
            if (!(resident[(at - unit) / PAGE] & 1))
                fill_bytes(mark_of(at), MARK_ZERO, min(PAGE - at % PAGE, holder.end - at));
    }
    store_release(unmarked_flag(unit), false);
    unlock(&marking);
}

void mark_on_demand(u64 address)
{
    if (in_views(address) && offset_of(address) < HEAP_LIMIT &&
        load_acquire(unmarked_flag(address)))
        mark_unit(address & -UNIT);
}

void mark_written(u64 address, u64 size)
{
    if (!in_views(address) || offset_of(address) >= HEAP_LIMIT)
        return;
    if (size > UNIT) // it may be a wild one
        size = min(size, max(holder_of(address).end, address + UNIT) - address);
    for (u64 end = address + size, part; address < end; address += part) {
        part = within_unit(address, end);
        if (unlikely(*unmarked_flag(address))) {
            if (part < UNIT)
                mark_on_demand(address);
            *unmarked_flag(address) = false;
        }
        if (owns_marks(address))
            clear_marks(address, part);
    }
}

// For a large block. Its slot is not used again for a while, so the pages go back.
void release_marks(u64 address, u64 size)
{
    if (brought_in > 0)
        fetch_add(&brought_in, -(long)min(size, EAGERLY_MARKED));
    for (u64 at = address; at < address + size; at += UNIT)
        if (*unmarked_flag(at))
            *unmarked_flag(at) = false;
    u64 first = round_up((u64)mark_of(address), PAGE);
    u64 end = min((u64)mark_of(address) + size, (u64)marks + MARKS_SIZE) & -PAGE;
    if (first < end)
        sys(madvise, first, end - first, MADV_DONTNEED);
}
