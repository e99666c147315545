// Fills 200 MiB with small blocks, and prints its memory use before it reads them again. With an
// argument, it first maps private memory over a page of one, whose bytes must then stay too.
#include <assert.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

enum { COUNT = 200 * 1024, SIZE = 1024, PAGE = 4096 };
static int *blocks[COUNT];

int main(int argc, char **argv)
{
    char *page = (char *)((uintptr_t)malloc(3 * PAGE) / PAGE * PAGE + PAGE);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    assert(argc == 1 || mmap(page, PAGE, PROT_READ | PROT_WRITE, flags, -1, 0) == page);
    *page = 7;
    for (int i = 0; i < COUNT; i++)
        *(blocks[i] = malloc(SIZE)) = i;
    FILE *use = fopen("/proc/self/smaps_rollup", "r");
    for (int letter; (letter = getc(use)) != EOF;)
        putchar(letter);
    for (int i = 0; i < COUNT; i++)
        assert(*blocks[i] == i);
    assert(*page == 7);
}
