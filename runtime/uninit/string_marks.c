// A function that searches or measures uses all that it reads. One that copies uses nothing.
#include "uninit/string_marks.h"
#include "uninit/uses.h"

void on_string_read(u64 address, u64 size, u32 number)
{
    if (number != INTERCEPTOR_MEMCPY && number != INTERCEPTOR_MEMCMP &&
        number != INTERCEPTOR_WMEMCMP)
        check_written(address, size, VIA_INTERCEPTOR, number, here());
}

void on_two_ranges(u64 first, u64 second, u64 size, u32 number)
{
    if (number == INTERCEPTOR_MEMCPY)
        copy_marks(first, second, size);
    else if (number == INTERCEPTOR_MEMCMP)
        check_compared(first, second, size, number, here());
}
