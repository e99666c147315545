// A program that measures its own heap sees it grow and shrink.
// @levels O2
#include "case.h"
#include <malloc.h>

int main(void)
{
    sink(malloc(1));
    struct mallinfo2 before = mallinfo2();
    void *small = opaque(malloc(10000)), *large = opaque(malloc(1 << 20));
    struct mallinfo2 during = mallinfo2();
    require(during.uordblks >= before.uordblks + 10000);
    require(during.hblkhd >= before.hblkhd + (1 << 20));
    require(during.arena == during.uordblks + during.fordblks);
    require(mallinfo().uordblks == during.uordblks);
    free(small);
    free(large);
    require(mallinfo2().uordblks == before.uordblks && mallinfo2().hblks == before.hblks);
    return 0;
}
