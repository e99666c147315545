// Has memory at the addresses that it is linked for or is given, and then overflows a block.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

__attribute__((section(".board_ram"))) static volatile char ram[65536] = {1};
#ifdef HUGE_DATA
static volatile char huge[5UL << 30];
#endif

int main(int argc, char **argv)
{
    volatile char *block = malloc(8);
    long sum = ram[argc - 1];
#ifdef HUGE_DATA
    sum += huge[sizeof huge - argc] = 2;
#endif
    if (argc > 2) {
        int how = argv[2][0] == 'f' ? MAP_FIXED : MAP_FIXED_NOREPLACE;
        volatile char *own = mmap((void *)strtoul(argv[1], NULL, 16), 4096, PROT_READ | PROT_WRITE,
                                  MAP_PRIVATE | MAP_ANONYMOUS | how, -1, 0);
        sum += own == MAP_FAILED ? 100 : (own[argc] = 10);
    }
    printf("%ld\n", sum);
    block[8] = 1;
    return 0;
}
