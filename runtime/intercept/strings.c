// Checks the exact bytes that each of libc's string functions reads and writes. Their bodies are
// not patched, because they read whole vectors on purpose.
//
// Each is entered at a call boundary, so unlike the rest of the runtime this file may use vector
// registers. A function that only searches runs first, and its result tells how far it read.
#include "heap/shadow.h"
#include "intercept/intercept.h"
#include "report/report.h"
#include "uninit/string_marks.h"

#define WIDE 4
#define NEAR (64 * KIB)

typedef char vector __attribute__((vector_size(16), aligned(1)));

// Settles most longer ranges. Whole entries are skipped, eight at a time.
static NOINLINE void check_long(u64 address, u64 size, u32 operation, u32 number)
{
    typedef u16 entries __attribute__((vector_size(16), aligned(2)));
    u64 at = address & -LINE, end = address + size;
    if (size < HEAP_LIMIT && offset_of(address) + size < HEAP_LIMIT - PAGE) {
        u16 whole = make_entry(version_of(address), ENTRY_REACH);
        for (u32 count = 8; count == 8 && at + ENTRY_REACH < end; at += count * LINE) {
            vector same = (vector)(*(entries *)&shadow_entries[line_index(at)] == whole);
            count = __builtin_ctz(~true_bytes(same)) / sizeof whole;
        }
        if (at > address && (at >= end || surely_valid(at, end - at)))
            return;
    }
    check_and_report(address, size, operation, VIA_INTERCEPTOR, number);
}

INLINE void reads(u64 address, u64 size, u32 number)
{
    if (unlikely(marks))
        on_string_read(address, size, number);
    if (unlikely(!surely_valid(address, size)))
        check_long(address, size, OPERATION_READ, number);
}

INLINE void writes(u64 address, u64 size, u32 number)
{
    if (unlikely(marks) && number != INTERCEPTOR_MEMCPY)
        mark_written(address, size);
    if (unlikely(!surely_valid(address, size)))
        check_long(address, size, OPERATION_WRITE, number);
}

// A range that is bad has been reported as that.
static NOINLINE void report_overlap(u64 to, u64 size, u64 from, u64 source_size, u32 number)
{
    if (max(size, source_size) >= HEAP_LIMIT || first_forbidden_byte(to, size, OPERATION_WRITE) ||
        first_forbidden_byte(from, source_size, OPERATION_READ))
        return;
    struct access access = {.address = to,
                            .size = size,
                            .bad = max(to, from),
                            .base = from,
                            .operation = OPERATION_WRITE,
                            .via = VIA_OVERLAP,
                            .detail = number};
    report_error(&access, here());
}

// A copy onto itself does no harm, and compilers emit it.
INLINE void keeps_apart(u64 to, u64 size, u64 from, u64 source_size, u32 number)
{
    if (unlikely(from - to < size || to - from < source_size) && to != from)
        report_overlap(to, size, from, source_size, number);
}

INLINE bool are_within(u64 a, u64 b, u64 distance) { return a - b + distance < 2 * distance; }

// Outside the heap, a string is measured only if it might reach the other.
INLINE bool needs_length(u64 to, u64 from)
{
    return may_be_checked(to) || may_be_checked(from) || are_within(to, from, NEAR);
}

INLINE u64 times(u64 count, u32 width) { return min(count, HEAP_LIMIT) * width; }
INLINE u32 character(u64 text, u64 index, u32 width)
{
    return width == 1 ? ((u8 *)text)[index] : ((u32 *)text)[index];
}
INLINE bool fits_in_page(u64 address)
{
    return address % LEAST_PAGE <= LEAST_PAGE - sizeof(vector);
}

// The characters before the terminator, but no more than `limit`.
INLINE u64 length_of(u64 text, u64 limit, u32 width)
{
    for (u64 length = 0; length < limit;) {
        if (width == 1 && fits_in_page(text + length)) {
            u32 zeros = true_bytes(*(vector *)(text + length) == 0);
            if (zeros)
                return min(length + __builtin_ctz(zeros), limit);
            length += sizeof(vector);
        } else if (character(text, length, width)) {
            length++;
        } else {
            return length;
        }
    }
    return limit;
}

INLINE void reads_text(u64 text, u64 limit, u32 width, u32 number)
{
    if (may_be_checked(text))
        reads(text, min(length_of(text, limit, width) + 1, limit) * width, number);
}

INLINE u32 folded(u32 letter) { return letter - 'A' < 26 ? letter + 'a' - 'A' : letter; }

// Beyond ASCII a locale may fold more than we do, so then fewer bytes are checked than are read.
INLINE void compares(u64 a, u64 b, u64 limit, u32 width, bool ignore_case, u32 number)
{
    if (!may_be_checked(a) && !may_be_checked(b))
        return;
    u64 same = 0;
    while (same < limit) {
        if (width == 1 && !ignore_case && fits_in_page(a + same) && fits_in_page(b + same)) {
            vector left = *(vector *)(a + same), right = *(vector *)(b + same);
            u32 stops = true_bytes((left != right) | (left == 0));
            same += stops ? (u64)__builtin_ctz(stops) : sizeof(vector);
            if (stops)
                break;
        } else {
            u32 left = character(a, same, width), right = character(b, same, width);
            if (!left || (ignore_case ? folded(left) != folded(right) : left != right))
                break;
            same++;
        }
    }
    reads(a, min(same + 1, limit) * width, number);
    reads(b, min(same + 1, limit) * width, number);
}

INLINE void copies(u64 to, u64 from, u32 width, u32 number)
{
    if (!needs_length(to, from))
        return;
    u64 size = (length_of(from, UNLIMITED, width) + 1) * width;
    reads(from, size, number);
    writes(to, size, number);
    keeps_apart(to, size, from, size, number);
}

INLINE void copies_padded(u64 to, u64 from, u64 count, u32 width, u32 number)
{
    u64 size = times(count, width);
    if (may_be_checked(from) || are_within(to, from, size)) {
        u64 source_size = min(length_of(from, count, width) + 1, count) * width;
        reads(from, source_size, number);
        keeps_apart(to, size, from, source_size, number);
    }
    writes(to, size, number);
}

INLINE void appends(u64 to, u64 from, u64 limit, u32 width, u32 number)
{
    if (!needs_length(to, from))
        return;
    u64 length = length_of(from, limit, width), source_size = min(length + 1, limit) * width;
    reads(from, source_size, number);
    if (!may_be_checked(to) && !are_within(to, from, NEAR))
        return;
    u64 kept = length_of(to, UNLIMITED, width) * width, added = (length + 1) * width;
    reads(to, kept + width, number);
    writes(to + kept, added, number);
    if (unlikely(from - to < kept + added || to - from < source_size) && length)
        report_overlap(to, kept + added, from, source_size, number);
}

// The commonest save no registers unless there is doubt. After an attach, a call of memmove may
// lead to memcpy's interceptor, since the two had chosen the same body.
#define TWO_RANGES(name, id, reported_id, option, first_check, second_size, apart)                 \
    NOINLINE HANDLER(name##_in_doubt, first, second, size)                                         \
    {                                                                                              \
        if (marks)                                                                                 \
            on_two_ranges(first, second, size, INTERCEPTOR_##reported_id);                         \
        reads(second, second_size, INTERCEPTOR_##reported_id);                                     \
        first_check(first, size, INTERCEPTOR_##reported_id);                                       \
        if (apart && !(settings.options & OPTION_ATTACHED))                                        \
            keeps_apart(first, size, second, size, INTERCEPTOR_##reported_id);                     \
        return original(first, second, size, fourth);                                              \
    }                                                                                              \
    HANDLER(name, first, second, size)                                                             \
    {                                                                                              \
        if (likely(!ranges_need_more && versions_surely_match(first, size) &&                      \
                   (!(second_size) || versions_surely_match(second, size)) &&                      \
                   !(apart && are_within(first, second, size))))                                   \
            return original(first, second, size, fourth);                                          \
        return name##_in_doubt(first, second, size, fourth, fifth, original);                      \
    }                                                                                              \
    ROUTE(id, option, name);

TWO_RANGES(on_MEMCPY, MEMCPY, MEMCPY, 0, writes, size, true)
TWO_RANGES(memcpy_writes_only, MEMCPY, MEMCPY, OPTION_WRITES_ONLY, writes, 0, true)
TWO_RANGES(on_MEMMOVE, MEMMOVE, MEMCPY, 0, writes, size, false)
TWO_RANGES(memmove_writes_only, MEMMOVE, MEMCPY, OPTION_WRITES_ONLY, writes, 0, false)
TWO_RANGES(on_MEMSET, MEMSET, MEMSET, 0, writes, 0, false)
TWO_RANGES(on_MEMCMP, MEMCMP, MEMCMP, 0, reads, size, false)

// `size` may use `result`.
#define SEARCH(id, size)                                                                           \
    INTERCEPTOR(id, start, second, third)                                                          \
    {                                                                                              \
        u64 result = original(start, second, third, fourth);                                       \
        if (may_be_checked(start))                                                                 \
            reads(start, size, INTERCEPTOR_##id);                                                  \
        return result;                                                                             \
    }
#define WHOLE(width) ((length_of(start, UNLIMITED, width) + 1) * width)

SEARCH(MEMCHR, result ? result - start + 1 : third)
SEARCH(WMEMCHR, result ? result - start + WIDE : times(third, WIDE))
SEARCH(RAWMEMCHR, result - start + 1)
SEARCH(STRLEN, result + 1)
SEARCH(WCSLEN, (result + 1) * WIDE)
SEARCH(STRNLEN, min(result + 1, second))
SEARCH(WCSNLEN, min(result + 1, second) * WIDE)
SEARCH(STRCHR, result ? result - start + 1 : WHOLE(1))
SEARCH(WCSCHR, result ? result - start + WIDE : WHOLE(WIDE))
SEARCH(STRRCHR, WHOLE(1))
SEARCH(WCSRCHR, WHOLE(WIDE))

INTERCEPTOR(MEMRCHR, start, value, size)
{
    u64 found = original(start, value, size, fourth), from = found ?: start;
    reads(from, start + size - from, INTERCEPTOR_MEMRCHR);
    return found;
}

INTERCEPTOR(STRSPN, text, set, third)
{
    reads_text(set, UNLIMITED, 1, INTERCEPTOR_STRSPN);
    u64 length = original(text, set, third, fourth);
    if (*(char *)set)
        reads(text, length + 1, INTERCEPTOR_STRSPN);
    return length;
}

static bool stops_at_once(const char *text, const char *set)
{
    while (*set && *set != *text)
        set++;
    return *set == *text;
}

// Serves strcspn, which gives a length, and strpbrk, which gives a pointer or NULL.
INTERCEPTOR(STRCSPN, text, set, third)
{
    reads_text(set, UNLIMITED, 1, INTERCEPTOR_STRCSPN);
    u64 result = original(text, set, third, fourth);
    if (may_be_checked(text) && !result && !stops_at_once((char *)text, (char *)set))
        reads_text(text, UNLIMITED, 1, INTERCEPTOR_STRCSPN);
    else if (may_be_checked(text))
        reads(text, (result >= text ? result - text : result) + 1, INTERCEPTOR_STRCSPN);
    return result;
}

INTERCEPTOR(STRSTR, text, wanted, third)
{
    reads_text(wanted, UNLIMITED, 1, INTERCEPTOR_STRSTR);
    u64 found = original(text, wanted, third, fourth);
    if (!found)
        reads_text(text, UNLIMITED, 1, INTERCEPTOR_STRSTR);
    else if (may_be_checked(text))
        reads(text, found - text + length_of(wanted, UNLIMITED, 1), INTERCEPTOR_STRSTR);
    return found;
}

#define CHECKED_FIRST(id, check)                                                                   \
    INTERCEPTOR(id, a, b, count)                                                                   \
    {                                                                                              \
        const u32 self = INTERCEPTOR_##id;                                                         \
        check;                                                                                     \
        return original(a, b, count, fourth);                                                      \
    }

CHECKED_FIRST(WMEMSET, writes(a, times(count, WIDE), self))
CHECKED_FIRST(WMEMCMP, (reads(a, times(count, WIDE), self), reads(b, times(count, WIDE), self)))
CHECKED_FIRST(STRCMP, compares(a, b, UNLIMITED, 1, false, self))
CHECKED_FIRST(STRNCMP, compares(a, b, count, 1, false, self))
CHECKED_FIRST(STRCASECMP, compares(a, b, UNLIMITED, 1, true, self))
CHECKED_FIRST(STRNCASECMP, compares(a, b, count, 1, true, self))
CHECKED_FIRST(WCSCMP, compares(a, b, UNLIMITED, WIDE, false, self))
CHECKED_FIRST(WCSNCMP, compares(a, b, count, WIDE, false, self))
CHECKED_FIRST(STRCPY, copies(a, b, 1, self))
CHECKED_FIRST(WCSCPY, copies(a, b, WIDE, self))
CHECKED_FIRST(STRNCPY, copies_padded(a, b, count, 1, self))
CHECKED_FIRST(WCSNCPY, copies_padded(a, b, count, WIDE, self))
CHECKED_FIRST(STRCAT, appends(a, b, UNLIMITED, 1, self))
CHECKED_FIRST(STRNCAT, appends(a, b, count, 1, self))
CHECKED_FIRST(WCSCAT, appends(a, b, UNLIMITED, WIDE, self))
CHECKED_FIRST(WCSNCAT, appends(a, b, count, WIDE, self))
