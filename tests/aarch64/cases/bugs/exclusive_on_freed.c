// Exclusive loops on a freed block are reported, and each runs to its end.
// @flags -march=armv8-a -mno-outline-atomics
#include "case.h"

int main(void)
{
    long *count = calloc(2, sizeof *count); // @allocated
    long *stale = opaque(count), expected = -1;
    free(count);                                               // @freed
    sink(__atomic_fetch_add(stale, 1, __ATOMIC_SEQ_CST));      // @error FMR|FMW
    __atomic_compare_exchange_n(stale, &expected, 5, 0, 5, 5); // @error FMR|FMW
    sink(opaque(stale)[1]);                                    // @error FMR
    return 0;
}
