// No tag can be stored on a page that is read-only, and the allocator need not touch one.
#include "case.h"
#include <sys/mman.h>
#include <unistd.h>

int main(void)
{
    long page = getpagesize();
    char *large = aligned_alloc(page, 64 * page);
    require(!mprotect(large + 62 * page, page, PROT_READ));
    free(realloc(large, 60 * page + 1));

    char *small = malloc(5 * page);
    require(!mprotect((char *)((uintptr_t)small + page + 64 & -page), page, PROT_READ));
    free(small);
    return 0;
}
