// With this tuning, gcc keeps the pointer in a register beside the sum, instead of the index.
// @flags -mtune=znver2
// @levels O0
#include "case.h"

int main(void)
{
    for (int i = 0; i < 150; i++)
        sink(malloc(40));
    char *row = malloc(40); // @allocated
    for (int i = 0; i < 150; i++)
        sink(malloc(40));
    row[opaque(1000)] = 1;     // @error ABW
    row[opaque(-3000)] = 1;    // @error ABW
    sink(row[opaque(100000)]); // @error ABR
    return 0;
}
