// Measures a string in the tagged heap without reading beyond its block.
#pragma once

#include "heap/shadow.h"

// The bytes up to and including its NUL or its first bad or unreadable byte, but no more than
// `most`. It is 0 for a string that has no version, which no block bounds.
static inline u64 text_range_size(u64 text, u64 most)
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
