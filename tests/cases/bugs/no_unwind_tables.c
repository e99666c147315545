// A program built without unwind tables overflows a block that a helper allocated.
// @flags -fno-asynchronous-unwind-tables
#include "case.h"

__attribute__((noipa)) static int *make_cells(size_t count)
{
    return opaque(malloc(count * sizeof(int))); // @allocated
}

int main(void)
{
    int *cells = make_cells(4); // @allocated
    cells[4] = 1;               // @error ABW
    sink(cells);
}
