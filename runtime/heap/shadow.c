// Clears and moves the shadow.
#include "heap/shadow.h"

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

// The program wants the shadow's addresses. Checks can then read nothing but its first entry, so
// they are turned off; the allocator goes on with a shadow that nobody consults.
void move_shadow_away(void)
{
    long elsewhere = reset_memory(SPARE_SHADOW, SHADOW_SIZE, READ_WRITE);
    turn_checks_off();
    if (failed(elsewhere))
        return;

    header->shadow = elsewhere;
    sys(munmap, SHADOW + PAGE, SHADOW_SIZE - PAGE);
}
