// An unprivileged program locks its memory within the usual limit, then allocates and forks.
#include <errno.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

static char *new_pages(size_t size)
{
    return mmap(0, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

// The kernel will not discard a locked page.
static int is_locked(char *page) { return madvise(page, 4096, MADV_DONTNEED) && errno == EINVAL; }

int main(void)
{
    setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){8 << 20, 8 << 20});
    require(getuid() || !setuid(65534));
    char *early = new_pages(4096), *too_much = new_pages(64 << 20);
    printf("too much: %d\n", mlockall(MCL_CURRENT));
    munmap(too_much, 64 << 20);
    printf("no flags: %d\n", mlockall(MCL_ONFAULT));
    printf("all: %d\n", mlockall(MCL_CURRENT | MCL_FUTURE));
    printf("locked: %d %d\n", is_locked(early), is_locked(new_pages(4096)));
    printf("allocated: %d\n", opaque(malloc(1 << 20)) && opaque(malloc(1000)));
    fflush(stdout);
    int status;
    if (!fork())
        _exit(is_locked(new_pages(4096)));
    require(wait(&status) > 0 && !munlockall());
    printf("child: %d, unlocked: %d %d\n", status, is_locked(early), is_locked(new_pages(4096)));
}
