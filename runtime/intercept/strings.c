// Checks the exact bytes that each of libc's string routines reads and writes. Their bodies are
// not patched, because they read whole vectors on purpose.
//
// Each is entered as the routine itself, with the true one as a sixth argument, so unlike the
// rest of the runtime this file may use vector registers. A routine that only searches runs first,
// and its result tells how far it read.
#include "heap/shadow.h"
#include "report/report.h"

typedef u64 original_function(u64, u64, u64, u64);
#define ROUTINE(name, a, b, c)                                                                     \
    static u64 name(u64 a, u64 b, u64 c, u64 fourth, u64 fifth, original_function *original)
#pragma GCC diagnostic ignored "-Wunused-parameter"

#define WIDE 4
#define UNLIMITED (-1UL)

typedef char vector __attribute__((vector_size(16), aligned(1)));

INLINE void reads(u64 address, u64 size, u32 interceptor)
{
    if (unlikely(!surely_valid(address, size)))
        check_call_range(address, size, OPERATION_READ, interceptor);
}

INLINE void writes(u64 address, u64 size, u32 interceptor)
{
    if (unlikely(!surely_valid(address, size)))
        check_call_range(address, size, OPERATION_WRITE, interceptor);
}

INLINE u64 times(u64 count, u32 width) { return min(count, HEAP_LIMIT) * width; }
INLINE u32 character(u64 text, u64 index, u32 width)
{
    return width == 1 ? ((u8 *)text)[index] : ((u32 *)text)[index];
}
INLINE bool fits_in_page(u64 address) { return address % PAGE <= PAGE - sizeof(vector); }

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

INLINE void reads_text(u64 text, u64 limit, u32 width, u32 interceptor)
{
    if (in_views(text))
        reads(text, min(length_of(text, limit, width) + 1, limit) * width, interceptor);
}

INLINE u32 folded(u32 letter) { return letter - 'A' < 26 ? letter + 'a' - 'A' : letter; }

// Beyond ASCII a locale may fold more than we do, so then fewer bytes are checked than are read.
INLINE void compares(u64 a, u64 b, u64 limit, u32 width, bool ignore_case, u32 interceptor)
{
    if (!in_views(a) && !in_views(b))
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
    reads(a, min(same + 1, limit) * width, interceptor);
    reads(b, min(same + 1, limit) * width, interceptor);
}

INLINE void copies(u64 to, u64 from, u32 width, u32 interceptor)
{
    if (!in_views(to) && !in_views(from))
        return;
    u64 size = (length_of(from, UNLIMITED, width) + 1) * width;
    reads(from, size, interceptor);
    writes(to, size, interceptor);
}

INLINE void appends(u64 to, u64 from, u64 limit, u32 width, u32 interceptor)
{
    reads_text(from, limit, width, interceptor);
    if (!in_views(to))
        return;
    u64 kept = length_of(to, UNLIMITED, width) * width;
    reads(to, kept + width, interceptor);
    writes(to + kept, (length_of(from, limit, width) + 1) * width, interceptor);
}

// The commonest save no registers unless there is doubt.
#define TWO_RANGES(name, interceptor, first_check, second_size)                                    \
    NOINLINE ROUTINE(name##_in_doubt, first, second, size)                                         \
    {                                                                                              \
        reads(second, second_size, interceptor);                                                   \
        first_check(first, size, interceptor);                                                     \
        return original(first, second, size, fourth);                                              \
    }                                                                                              \
    ROUTINE(name, first, second, size)                                                             \
    {                                                                                              \
        if (likely(surely_valid(first, size) && (!(second_size) || surely_valid(second, size))))   \
            return original(first, second, size, fourth);                                          \
        return name##_in_doubt(first, second, size, fourth, fifth, original);                      \
    }

TWO_RANGES(on_memcpy, INTERCEPTOR_MEMCPY, writes, size)
TWO_RANGES(on_memcpy_writes, INTERCEPTOR_MEMCPY, writes, 0)
TWO_RANGES(on_memset, INTERCEPTOR_MEMSET, writes, 0)
TWO_RANGES(on_memcmp, INTERCEPTOR_MEMCMP, reads, size)

ROUTINE(on_wmemset, to, value, count)
{
    writes(to, times(count, WIDE), INTERCEPTOR_WMEMSET);
    return original(to, value, count, fourth);
}

ROUTINE(on_wmemcmp, a, b, count)
{
    reads(a, times(count, WIDE), INTERCEPTOR_WMEMCMP);
    reads(b, times(count, WIDE), INTERCEPTOR_WMEMCMP);
    return original(a, b, count, fourth);
}

// `size` may use `result`.
#define SEARCH(name, interceptor, size)                                                            \
    ROUTINE(name, start, second, third)                                                            \
    {                                                                                              \
        u64 result = original(start, second, third, fourth);                                       \
        if (in_views(start))                                                                       \
            reads(start, size, interceptor);                                                       \
        return result;                                                                             \
    }
#define WHOLE(width) ((length_of(start, UNLIMITED, width) + 1) * width)

SEARCH(on_memchr, INTERCEPTOR_MEMCHR, result ? result - start + 1 : third)
SEARCH(on_wmemchr, INTERCEPTOR_WMEMCHR, result ? result - start + WIDE : times(third, WIDE))
SEARCH(on_rawmemchr, INTERCEPTOR_RAWMEMCHR, result - start + 1)
SEARCH(on_strlen, INTERCEPTOR_STRLEN, result + 1)
SEARCH(on_wcslen, INTERCEPTOR_WCSLEN, (result + 1) * WIDE)
SEARCH(on_strnlen, INTERCEPTOR_STRNLEN, min(result + 1, second))
SEARCH(on_wcsnlen, INTERCEPTOR_WCSNLEN, min(result + 1, second) * WIDE)
SEARCH(on_strchr, INTERCEPTOR_STRCHR, result ? result - start + 1 : WHOLE(1))
SEARCH(on_wcschr, INTERCEPTOR_WCSCHR, result ? result - start + WIDE : WHOLE(WIDE))
SEARCH(on_strrchr, INTERCEPTOR_STRRCHR, WHOLE(1))
SEARCH(on_wcsrchr, INTERCEPTOR_WCSRCHR, WHOLE(WIDE))

ROUTINE(on_memrchr, start, value, size)
{
    u64 found = original(start, value, size, fourth), from = found ?: start;
    reads(from, start + size - from, INTERCEPTOR_MEMRCHR);
    return found;
}

ROUTINE(on_strspn, text, set, third)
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
ROUTINE(on_strcspn, text, set, third)
{
    reads_text(set, UNLIMITED, 1, INTERCEPTOR_STRCSPN);
    u64 result = original(text, set, third, fourth);
    if (in_views(text) && !result && !stops_at_once((char *)text, (char *)set))
        reads_text(text, UNLIMITED, 1, INTERCEPTOR_STRCSPN);
    else if (in_views(text))
        reads(text, (result >= text ? result - text : result) + 1, INTERCEPTOR_STRCSPN);
    return result;
}

ROUTINE(on_strstr, text, wanted, third)
{
    reads_text(wanted, UNLIMITED, 1, INTERCEPTOR_STRSTR);
    u64 found = original(text, wanted, third, fourth);
    if (!found)
        reads_text(text, UNLIMITED, 1, INTERCEPTOR_STRSTR);
    else if (in_views(text))
        reads(text, found - text + length_of(wanted, UNLIMITED, 1), INTERCEPTOR_STRSTR);
    return found;
}

#define CHECKED_FIRST(name, check)                                                                 \
    ROUTINE(name, a, b, count)                                                                     \
    {                                                                                              \
        check;                                                                                     \
        return original(a, b, count, fourth);                                                      \
    }

CHECKED_FIRST(on_strcmp, compares(a, b, UNLIMITED, 1, false, INTERCEPTOR_STRCMP))
CHECKED_FIRST(on_strncmp, compares(a, b, count, 1, false, INTERCEPTOR_STRNCMP))
CHECKED_FIRST(on_strcasecmp, compares(a, b, UNLIMITED, 1, true, INTERCEPTOR_STRCASECMP))
CHECKED_FIRST(on_strncasecmp, compares(a, b, count, 1, true, INTERCEPTOR_STRNCASECMP))
CHECKED_FIRST(on_wcscmp, compares(a, b, UNLIMITED, WIDE, false, INTERCEPTOR_WCSCMP))
CHECKED_FIRST(on_wcsncmp, compares(a, b, count, WIDE, false, INTERCEPTOR_WCSNCMP))
CHECKED_FIRST(on_strcpy, copies(a, b, 1, INTERCEPTOR_STRCPY))
CHECKED_FIRST(on_wcscpy, copies(a, b, WIDE, INTERCEPTOR_WCSCPY))
CHECKED_FIRST(on_strncpy,
              (reads_text(b, count, 1, INTERCEPTOR_STRNCPY), writes(a, count, INTERCEPTOR_STRNCPY)))
CHECKED_FIRST(on_wcsncpy, (reads_text(b, count, WIDE, INTERCEPTOR_WCSNCPY),
                           writes(a, times(count, WIDE), INTERCEPTOR_WCSNCPY)))
CHECKED_FIRST(on_strcat, appends(a, b, UNLIMITED, 1, INTERCEPTOR_STRCAT))
CHECKED_FIRST(on_strncat, appends(a, b, count, 1, INTERCEPTOR_STRNCAT))
CHECKED_FIRST(on_wcscat, appends(a, b, UNLIMITED, WIDE, INTERCEPTOR_WCSCAT))
CHECKED_FIRST(on_wcsncat, appends(a, b, count, WIDE, INTERCEPTOR_WCSNCAT))

void install_string_checks(void)
{
#define CHECK(interceptor, function) interceptors[INTERCEPTOR_##interceptor] = (u64)on_##function
    CHECK(MEMCPY, memcpy);
    if (settings.options & OPTION_WRITES_ONLY)
        CHECK(MEMCPY, memcpy_writes);
    CHECK(MEMSET, memset);
    CHECK(MEMCMP, memcmp);
    CHECK(MEMCHR, memchr);
    CHECK(MEMRCHR, memrchr);
    CHECK(RAWMEMCHR, rawmemchr);
    CHECK(STRLEN, strlen);
    CHECK(STRNLEN, strnlen);
    CHECK(STRCHR, strchr);
    CHECK(STRRCHR, strrchr);
    CHECK(STRCMP, strcmp);
    CHECK(STRNCMP, strncmp);
    CHECK(STRCASECMP, strcasecmp);
    CHECK(STRNCASECMP, strncasecmp);
    CHECK(STRCPY, strcpy);
    CHECK(STRNCPY, strncpy);
    CHECK(STRCAT, strcat);
    CHECK(STRNCAT, strncat);
    CHECK(STRSPN, strspn);
    CHECK(STRCSPN, strcspn);
    CHECK(STRSTR, strstr);
    CHECK(WMEMSET, wmemset);
    CHECK(WMEMCMP, wmemcmp);
    CHECK(WMEMCHR, wmemchr);
    CHECK(WCSLEN, wcslen);
    CHECK(WCSNLEN, wcsnlen);
    CHECK(WCSCHR, wcschr);
    CHECK(WCSRCHR, wcsrchr);
    CHECK(WCSCMP, wcscmp);
    CHECK(WCSNCMP, wcsncmp);
    CHECK(WCSCPY, wcscpy);
    CHECK(WCSNCPY, wcsncpy);
    CHECK(WCSCAT, wcscat);
    CHECK(WCSNCAT, wcsncat);
}
