// Uses jemalloc's own functions.
#include "overflow.h"
#include <jemalloc/jemalloc.h>
int main(int argc, char **argv)
{
    char *block = (char *)mallocx(10, MALLOCX_ALIGN(256) | MALLOCX_ZERO);
    SHOW((long)block % 256 + block[9]);
    block[0] = 7;
    block = (char *)rallocx(block, 100, MALLOCX_ZERO);
    SHOW(block[0] + block[99]);
    memset(block, 1, xallocx(block, 110, 0, 0));
    memset(block, 1, sallocx(block, 0));
    memset(block, 1, nallocx(100, 0));
    overflow(argc, block, 100);
    sdallocx(block, 100, 0);
    dallocx(malloc(5), 0);
    unsigned arena;
    size_t size = sizeof arena;
    mallctl("arenas.create", &arena, &size, NULL, 0);
    block = (char *)mallocx(10, MALLOCX_ARENA(arena));
    SHOW(sallocx(block, 0));
    free(realloc(block, 50));
    struct Pair { long a, b; } *volatile pair = new Pair;
    delete pair;
}
