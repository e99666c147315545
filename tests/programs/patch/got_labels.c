// In the large code model, clang takes the addresses of labels and jump tables as offsets from
// the GOT, which name no code.
#include "../../cases/case.h"

NOINLINE static int walk(int *cells)
{
    void *volatile next = &&again;
    void *volatile last = &&done;
    int sum = 0;
    switch (opaque(cells[0])) {
    case 0: sum += cells[1]; break;
    case 1: sum -= cells[2]; break;
    case 2: sum ^= cells[3]; break;
    case 3: sum += cells[4] * 3; break;
    case 4: sum += cells[5] * 5; break;
    case 5: sum += cells[6] * 7; break;
    }
    sink(malloc(1));
    sum += *cells;
again:
    sum += cells[1] + cells[2] * cells[3];
    if (cells[7]++ == 3)
        next = last;
    goto *next;
done:
    return sum;
}

int main(void)
{
    int *cells = malloc(8 * sizeof *cells);
    for (int i = 0; i < 8; i++)
        cells[i] = (i + 1) % 8;
    printf("%d\n", walk(opaque(cells)));
}
