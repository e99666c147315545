// Finds the first byte of a range that its pointer may not reach.
#include "check/range.h"
#include "heap/shadow.h"
#include "heap/spans.h"
#include "marks/byte_marks.h"
#include "pools/pools.h"

// The live large block whose slot has this offset, as its end and version. Protected and marked
// lines are blank too, whatever their block's size.
static bool large_block(u64 offset, u64 *start, u64 *end, u32 *version)
{
    acquire_fence(); // the header must be no older than the blank entry
    struct slot_ref slot = slot_at(offset);
    if (!slot.span || !(slot.span->flags & SPAN_LARGE || header->protections || header->noaccess))
        return false;
    struct slot record = *record_of(slot);
    *start = start_of(slot);
    *end = *start + SLOT_SIZE(record);
    *version = SLOT_LIVE(record) ? SLOT_VERSION(record) : VERSION_FREE;
    return record.low && (offset & -LINE) < *end;
}

u16 true_entry(u64 offset)
{
    u64 start, end;
    u32 version;
    if (offset >= HEAP_LIMIT)
        return 0;
    u16 entry = shadow_entries[offset / LINE];
    if (entry || !large_block(offset, &start, &end, &version))
        return entry;
    return make_entry(version, version == VERSION_FREE ? 0 : end - (offset & -LINE));
}

// A large block's shadow is set a page at a time, so an untouched one costs nothing.
void set_shadow_on_demand(u64 offset)
{
    enum { STRETCH = LEAST_PAGE / sizeof(u16) * LINE };
    u64 start, end;
    u32 version;
    if (offset >= HEAP_LIMIT || shadow_entries[offset / LINE] ||
        !large_block(offset, &start, &end, &version) || version == VERSION_FREE ||
        (header->protections && protection_at(offset))) {
        return;
    }
    if (header->noaccess && (in_small_span(tagged(offset, 0)) || keeps_blank(offset)))
        return;
    u64 from = max(start, offset & -(u64)STRETCH), to = (offset & -(u64)STRETCH) + STRETCH;
    for (u64 unit = from; marks && unit < min(to, end); unit += UNIT)
        mark_on_demand(tagged(unit, version));
    for (u64 line = from; line < min(to, end); line += LINE)
        if (!shadow_entries[line / LINE] && !(header->pool_blocks && is_pool_line(line)) &&
            !(header->noaccess && keeps_blank(line)))
            shadow_entries[line / LINE] = make_entry(version, end - line);
}

u64 first_bad_byte(u64 address, u64 size)
{
    u32 version = version_of(address);
    if (!in_views(address) || !version || !size || state_has(STATE_CHECKS_OFF))
        return 0;
    acquire_fence(); // what decides here must be no older than the entry that failed a check
    u64 at = offset_of(address), end = at + min(size, HEAP_LIMIT);
    u64 four_whole = four_entries(make_entry(version, ENTRY_REACH));
    while (at < end) {
        if (at >= HEAP_LIMIT)
            return tagged(at, version);
        u64 line = at & -LINE, start, block_end;
        const u16 *entry = shadow_entries + line / LINE;
        u32 block_version;
        if (end - line > 4 * LINE && line + 4 * LINE <= HEAP_LIMIT && *(u64 *)entry == four_whole) {
            at = line + 4 * LINE;
        } else if (unlikely(header->pool_blocks) && is_pool_line(at)) {
            u64 stop = min(end, line + LINE);
            if ((at = first_bad_in_line(at, stop, version)) < stop)
                return tagged(at, version);
        } else if (!*entry) {
            if (!large_block(at, &start, &block_end, &block_version) || block_version != version ||
                block_version == VERSION_FREE || at >= block_end) {
                return tagged(at, version);
            }
            at = block_end;
        } else if (entry_version(*entry) == 0 || entry_version(*entry) == 15) {
            at = line + LINE;
        } else if (entry_version(*entry) != version || at - line >= entry_valid(*entry)) {
            return tagged(at, version);
        } else {
            at = line + min(entry_valid(*entry), LINE);
        }
    }
    return 0;
}

struct protected *protection_in_the_way(const struct access *access)
{
    if (!header->protections || access->operation > OPERATION_WRITE || !in_views(access->bad) ||
        first_bad_byte(access->bad, 1) || is_noaccess(access))
        return NULL;
    return protection_at(offset_of(access->bad));
}

void protection_violated(const struct access *access)
{
    struct protected *entry = protection_in_the_way(access);
    if (entry && entry->protection & PROTECTION_ONCE) {
        lock(&heap_lock);
        remove_protection(entry);
        unlock(&heap_lock);
    }
}

// The bytes up to and including its NUL or its first bad or unreadable byte, but no more than
// `most`. It is 0 for a string that has no version, which no block bounds.
u64 text_range_size(u64 text, u64 most)
{
    if (!in_views(text) || !version_of(text) || state_has(STATE_CHECKS_OFF))
        return 0;
    u64 at = text;
    while (at - text < most) {
        u64 line_end = (at | (LINE - 1)) + 1, bad = first_bad_byte(at, line_end - at);
        // The program may have protected or unmapped a page of its block.
        if (bad != at && (at == text || at % PAGE == 0) && !readable(at, 1))
            return at - text + 1;
        while (at < (bad ?: line_end) && *(const char *)at)
            at++;
        if (at < line_end)
            return min(at - text + 1, most);
    }
    return most;
}
