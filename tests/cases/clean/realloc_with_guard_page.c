// Trimming a block reads none of it, so a page that the program has protected does no harm.
#include "case.h"
#include <sys/mman.h>

#define PAGE 4096

static void trim(size_t size)
{
    char *block = malloc(size), *guard = (char *)(((uintptr_t)block + 2 * PAGE) & -PAGE);
    block[0] = 'x';
    require(!mprotect(guard, PAGE, PROT_NONE));
    block = realloc(opaque(block), size - 10);
    require(!mprotect(guard, PAGE, PROT_READ | PROT_WRITE));
    printf("%c\n", block[0]);
    free(block);
}

int main(void)
{
    trim(40000);
    trim(400000);
    return 0;
}
