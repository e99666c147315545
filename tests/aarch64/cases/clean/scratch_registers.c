// The registers that checks use, and the flags, hold values across an access, and can address it.
#include "case.h"

int main(void)
{
    long *cells = calloc(4, sizeof *cells), sum;
    __asm__ volatile("mov x16, %1\n"
                     "mov x17, #1\n"
                     "mov x30, #40\n"
                     "cmp x17, #1\n"
                     "str x30, [x16, x17, lsl #3]\n"
                     "ldr x17, [x16, #8]!\n"
                     "mov x30, x16\n"
                     "stp x17, x17, [x30, #8]\n"
                     "ldp x16, x30, [x30, #8]\n"
                     "cinc %0, x16, eq\n"
                     "add %0, %0, x17\n"
                     "add %0, %0, x30"
                     : "=r"(sum)
                     : "r"(cells)
                     : "x16", "x17", "x30", "cc", "memory");
    require(sum == 121);
    free(cells);
    return 0;
}
