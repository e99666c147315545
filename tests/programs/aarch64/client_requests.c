// Makes Valgrind's requests as its header does on AArch64.
#include <stdlib.h>

enum { MAKE_MEM_NOACCESS = 'M' << 24 | 'C' << 16 };

static long request(long number, void *start, long size)
{
    volatile long words[6] = {number, (long)start, size};
    long result;
    __asm__ volatile("mov x3, 0\n mov x4, %1\n"
                     "ror x12, x12, 3\n ror x12, x12, 13\n ror x12, x12, 51\n ror x12, x12, 61\n"
                     "orr x10, x10, x10\n mov %0, x3"
                     : "=r"(result)
                     : "r"(words)
                     : "cc", "memory", "x3", "x4");
    return result;
}

int main(void)
{
    volatile char *block = calloc(1, 32);
    request(MAKE_MEM_NOACCESS, (char *)block + 8, 8);
    block[7] = block[16];
    block[8] = 1; // marked
    return 0;
}
