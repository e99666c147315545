// The block stays in place, and its end moves into the part that MTE had left without tags.
// @levels O2
#include "case.h"

int main(void)
{
    size_t size = 40 << 20;
    char *block = malloc(size);
    for (int turn = 0; turn < 20; turn++) // until moving it has become too dear
        block = realloc(block, size -= 1 << 20); // @allocated
    sink(opaque(block)[size + 32]);              // @error ABR
    free(block);
    return 0;
}
