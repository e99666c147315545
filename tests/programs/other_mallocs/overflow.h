// Each program here prints what must stay the same under adidbg, and overflows if given an argument.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define SHOW(value) printf("%s = %ld\n", #value, (long)(value))
__attribute__((noinline)) static void overflow(int argc, void *block, size_t size)
{
    if (argc > 1)
        ((volatile char *)block)[size] = 0;
}
