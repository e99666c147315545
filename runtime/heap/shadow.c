// Clears the shadow.
#include "heap/shadow.h"

bool ranges_need_more;

void clear_shadow(u64 offset, u64 size)
{
    u64 from = (u64)(shadow_entries + offset / LINE), to = from + lines_of(size) * sizeof(u16);
    u64 first_page = round_up(from, PAGE), last_page = to & -PAGE;
    if (to - from > 64 * KIB &&
        !failed(sys(madvise, first_page, last_page - first_page, MADV_DONTNEED))) {
        fill_bytes((void *)from, 0, first_page - from);
        from = last_page;
    }
    fill_bytes((void *)from, 0, to - from);
}
