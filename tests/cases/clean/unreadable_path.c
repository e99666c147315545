// A path in a page of a block that the program has protected is the kernel's to refuse.
#include "case.h"
#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#define PAGE 4096

static void try_block(char *block)
{
    char *page = (char *)(((uintptr_t)block + 2 * PAGE) & -PAGE);
    memset(page - 100, 'x', 200);
    page[100] = 0;
    require(!mprotect(page, PAGE, PROT_NONE));
    require(access(page + 10, F_OK) == -1 && errno == EFAULT);
    require(access(page - 100, F_OK) == -1 && errno == EFAULT);
    require(execv("/bin/true", (char *[]){page, NULL}) == -1 && errno == EFAULT);
    page[-1] = 0;
    require(access(page - 100, F_OK) == -1 && errno == ENOENT);
    require(!mprotect(page, PAGE, PROT_READ | PROT_WRITE));
    free(block);
}

int main(void)
{
    try_block(malloc(4 * PAGE));
    try_block(aligned_alloc(PAGE, 4 * PAGE));
    try_block(malloc(1 << 20));
    puts("done");
    return 0;
}
