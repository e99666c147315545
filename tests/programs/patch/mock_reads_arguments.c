// A mock reads the arguments that the function it replaces overwrites unread.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define KEPT __attribute__((noipa))

KEPT long original(long a, long b, long c, long d) { return printf("%d %d %d\n", 1, 2, 3) < 0; }

KEPT long mock(long a, long b, long c, long d) { return a + b + c + d; }

KEPT long caller(long *a, long b, long c, long d) { return 1 + original(*a, b, c, d); }

int main(void)
{
    unsigned char *entry = (void *)original;
    int distance = (char *)mock - (char *)entry - 5;
    mprotect((void *)((long)entry & -4096), 8192, PROT_READ | PROT_WRITE | PROT_EXEC);
    entry[0] = 0xe9;
    memcpy(entry + 1, &distance, sizeof distance);
    printf("%ld\n", caller(calloc(1, 8), 20, 300, 4000));
}
