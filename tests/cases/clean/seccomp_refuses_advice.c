// Advice that a filter refuses is not taken, though the runtime would have acted on it by itself.
#include <errno.h>
#include <sys/mman.h>

#include "case.h"
#include "filter.h"

enum { PAGE = 4096 };

int main(void)
{
    char *page = (char *)(((uintptr_t)malloc(2 * PAGE) + PAGE - 1) & -PAGE);
    page = opaque(memset(page, 1, PAGE));
    require(!install_filter(SECCOMP_RET_ALLOW, REFUSE(madvise)));
    require(madvise(page, PAGE, MADV_DONTNEED) && errno == EPERM);
    require(*page == 1);
}
