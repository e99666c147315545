// Writes through a base and a displacement around blocks of many sizes, and prints how many of the
// accesses were out of bounds. The base itself may lie before the block.
#include <stdio.h>
#include <stdlib.h>

static long expected;

#define WRITE(displacement)                                                                        \
    do {                                                                                           \
        __asm__ volatile("orq $0, " #displacement "(%0)" : : "r"(block + at - displacement));      \
        expected += at < 0 || at + 8 > size;                                                       \
    } while (0)

// A read of the base and then, past a branch, a write: the two checks share a look-up.
#define READ_THEN_WRITE(displacement)                                                              \
    do {                                                                                           \
        __asm__ volatile("cmpb $0, (%0); jo 1f; orq $0, " #displacement "(%0); 1:"                 \
                         :                                                                         \
                         : "r"(block + at - displacement));                                        \
        expected += at - displacement < 0 || at - displacement >= size;                            \
        expected += at < 0 || at + 8 > size;                                                       \
    } while (0)

static void around(char *block, long size, long at)
{
    WRITE(1);
    WRITE(24);
    WRITE(56);
    WRITE(57);
    READ_THEN_WRITE(1);
    READ_THEN_WRITE(40);
}

int main(void)
{
    for (long size = 1; size < 200; size += 3) {
        char *block = malloc(size);
        for (long at = -9; at < size + 9; at++)
            around(block, size, at);
    }
    // A large block's lines are filled in a stretch at a time, on first use.
    long size = 1 << 20;
    char *large = malloc(size);
    for (long at = size; at > 0; at -= 4096)
        around(large, size, at);
    printf("%ld\n", expected);
}
