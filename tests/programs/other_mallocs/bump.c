// Defines its own malloc. The test defines INLINING and EXTRA.
#include "overflow.h"
static _Alignas(16) char arena[1 << 20];
static size_t used;
INLINING void *malloc(size_t size)
{
    size_t *head = (size_t *)(arena + used);
    used += 16 + (size + 15 & -16);
    if (used > sizeof arena)
        fputs("out of memory", stderr), abort();
    *head = size;
    return head + 2;
}
INLINING void free(void *block) { __asm__ volatile(""); }
INLINING void *calloc(size_t count, size_t each) { return malloc(count * each); }
INLINING void *realloc(void *old, size_t size)
{
    return old ? memcpy(malloc(size), old, ((size_t *)old)[-2]) : malloc(size);
}
// The compiler knows that malloc and free spare most registers, and keeps these sums there.
__attribute__((noinline)) static long mix(long a, long b, long c, long d, long e, long f)
{
    for (int i = 0; i < 9; i++) {
        char *block = malloc(a);
        *(volatile char *)block = 1;
        b += c, c += d, d += e, e += f, f += b;
        free(block);
    }
    return a + b + c + d + e + f;
}
int main(int argc, char **argv)
{
    volatile long one = 1;
    SHOW(mix(one, one + 1, one + 2, one + 3, one + 4, one + 5));
    overflow(argc, realloc(strdup("text"), 100), 100);
    EXTRA;
}
