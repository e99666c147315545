// Keeps data of its own behind gs, which it sets as argv[1] says, and then overflows a block.
#include <asm/prctl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static long own[2] = {0, 42};

int main(int argc, char **argv)
{
    volatile char *block = malloc(8);
    long value = 42, base;
    if (!strcmp(argv[1], "restore")) {
        syscall(SYS_arch_prctl, ARCH_GET_GS, &base);
        syscall(SYS_arch_prctl, ARCH_SET_GS, base);
    } else {
        if (!strcmp(argv[1], "instruction"))
            __asm__ volatile("wrgsbase %0" : : "r"(own));
        else
            syscall(SYS_arch_prctl, ARCH_SET_GS, own);
        if (argc > 2) {
            write(1, "ready\n", 6);
            getchar();
        }
        __asm__ volatile("mov %%gs:8, %0" : "=r"(value));
    }
    printf("%ld\n", value);
    block[8] = 1;
    return 0;
}
