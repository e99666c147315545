// The atomic instructions of Armv8.1, on a freed block.
// @flags -march=armv8.1-a
#include "case.h"

int main(void)
{
    long *count = calloc(2, sizeof *count); // @allocated
    long *stale = opaque(count), expected = 1;
    free(count);                                               // @freed
    sink(__atomic_fetch_add(stale, 1, __ATOMIC_SEQ_CST));      // @error FMR|FMW
    sink(__atomic_exchange_n(stale, 1, __ATOMIC_SEQ_CST));     // @error FMR|FMW
    __atomic_compare_exchange_n(stale, &expected, 5, 0, 5, 5); // @error FMR|FMW
    sink(__atomic_load_n(stale, __ATOMIC_ACQUIRE));            // @error FMR
    return 0;
}
