// The function at fault also forms an address below its module's start, as biased tables do.
#include "case.h"

int main(void)
{
    char *name = malloc(4), *biased;             // @allocated
    __asm__ volatile("movb $0, (%1)\n"
                     "lea main-0x400000(%%rip), %0\n"
                     "movb $0, 1(%1)"
                     : "=&r"(biased) : "r"(name) : "memory");
    require(biased + 0x400000 == (char *)main);
    opaque(name)[4] = 0; // @error ABW
    sink(name);
    return 0;
}
