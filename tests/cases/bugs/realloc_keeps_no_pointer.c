// Pointers are kept across reallocs that would fit in place.
#include "case.h"

#ifdef __aarch64__
#define LONGEST (256 << 10) // it is tested under emulation
#else
#define LONGEST (8 << 20)
#endif

// A loop of reallocs, which would take hours if each one copied the block.
static void grow_by_bytes(size_t size)
{
    char *text = NULL;
    for (size_t length = 1; length <= size; length++) {
        text = realloc(text, length);
        text[length - 1] = length;
    }
    for (size_t length = 1; length <= size; length++)
        require(text[length - 1] == (char)length);
    free(text);
}

static char *stale_after(size_t old, size_t size)
{
    char *block = opaque(calloc(1, old));
    sink(realloc(opaque(block), size));
    return block;
}

int main(void)
{
    sink(*stale_after(20000, 20001));     // @error FMR
    sink(*stale_after(3000000, 2999000)); // @error FMR
    grow_by_bytes(LONGEST);
    sink(*stale_after(40, 40));     // @error FMR
    sink(*stale_after(4096, 4095)); // @error FMR
    sink(*stale_after(4000, 4096)); // @error FMR
    return 0;
}
