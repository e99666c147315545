// Makes bad accesses from generated code, which has no inline checks.
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

static void ready(void) {}

int main(void)
{
    void (*poke)(char *) = mmap(0, 4096, 7, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(poke, "\xc6\x07\x01\xc3", 4); /* movb $1, (%rdi); ret */
    char *a = malloc(24), *b = malloc(24);
    char *c = malloc(100); // third
    poke(a + 24); // stepped
    a[0] = 1; // arrived
    poke(b + 23);
    poke(b + 24); // watched
    free(b); // freed
    poke(b); // dangling
    c[70] = 1; // assigned
    a[25] = 1;
    free(b);
    ready();
    a[26] = 1; // again
    return 0;
}
