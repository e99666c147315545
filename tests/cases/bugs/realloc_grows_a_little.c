// A pointer is kept across a realloc that could have grown the block where it was.
#include "case.h"

int main(void)
{
    int *values = calloc(2, sizeof *values); // @allocated
    int *first = opaque(values);
    values = realloc(values, 4 * sizeof *values); // @freed
    *first = 1;                                   // @error FMW
    sink(values);
    return 0;
}
