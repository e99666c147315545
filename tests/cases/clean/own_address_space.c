// The program limits its address space, maps at fixed addresses, and manages pages of its blocks.
// @flags -D_GNU_SOURCE -fno-builtin
#include "case.h"
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096 };

int main(void)
{
    char *block = memset(malloc(4 * PAGE), 1, 4 * PAGE);
    char *page = (char *)(((uintptr_t)block + PAGE) & -PAGE);
    require(madvise(page, PAGE, MADV_DONTNEED) == 0 && page[5] == 0 && page[PAGE] == 1);
    require(mprotect(page, PAGE, PROT_READ) == 0);
    int status;
    if (fork() == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        *opaque(page) = 2;
        _exit(0);
    }
    require(wait(&status) > 0 && WIFSIGNALED(status));
    require(mprotect(page, PAGE, PROT_READ | PROT_WRITE) == 0);
    free(block);

    for (uintptr_t address = 1UL << 28; address <= 1UL << 36; address <<= 4) {
        char *fixed = mmap((void *)address, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
        require(fixed == (char *)address && strcpy(fixed, "mine"));
    }

    char *sparse = calloc(1, 3UL << 30);
    require(sparse != NULL && sparse[(3UL << 30) - 1] == 0);
    free(sparse);

    struct rlimit limit = {400 << 20, RLIM_INFINITY};
    require(setrlimit(RLIMIT_AS, &limit) == 0 && getrlimit(RLIMIT_AS, &limit) == 0);
    require(limit.rlim_cur == 400 << 20 && malloc(500 << 20) == NULL);
    int granted = 0;
    while (malloc(10 << 20))
        granted++;
    require(granted > 10 && granted < 60);
    puts("as without a checker");
    return 0;
}
