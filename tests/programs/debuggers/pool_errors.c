// Overflows a block of a pool, and reads it once it is freed.
#include <adi.h>
#include <string.h>
static char pool[256];
int main(void)
{
    char stack[32], *untagged = adi_mark_malloc(stack, 8);
    char *a = adi_mark_malloc(pool, 20), *b = adi_mark_malloc(pool + 20, 12);
    strcpy(b, "a neighbour"); // ready
    a[19] = strlen(b);
    a[20] = 1; // overflow
    adi_mark_free(a, 20);
    *(char *)adi_unversion(a) = strlen(b);
    return a[0]; // dangling
}
