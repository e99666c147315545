// Pages of blocks are discarded, replaced and resized, and then used by the program and the kernel.
#define _GNU_SOURCE
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

static void use(char *bytes, size_t size)
{
    int zeros = open("/dev/zero", O_RDONLY);
    require(read(zeros, bytes + size / 2, 100) == 100 && !close(zeros));
    for (size_t at = 0; at < size; at += size / 64 + 1)
        require(++bytes[at] == 1 && !--bytes[at]);
    require(!bytes[size - 1]);
}

int main(void)
{
    size_t page = sysconf(_SC_PAGESIZE), size = 8 * page;
    char *block = opaque(aligned_alloc(page, size));
    require(!mprotect(block, size, PROT_NONE) && !madvise(block, size, MADV_DONTNEED));
    require(!mprotect(block, size, PROT_READ | PROT_WRITE));
    use(block, size);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, status;
    require(mmap(block + page, page, PROT_READ | PROT_WRITE, flags, -1, 0) == block + page);
    use(block, size);
    if (!fork()) {
        use(block, size);
        _exit(0);
    }
    require(wait(&status) > 0 && !status);
    free(block);

    char *growing = NULL;
    size_t old = 0;
    for (int step = 0; step < 400; step++) {
        size = 600000 + 1001 * (step < 200 ? step : 400 - step) - 150000 * (step % 100 == 99);
        growing = opaque(realloc(growing, size));
        if (size > old)
            memset(growing + old, 0, size - old);
        use(growing, old = size);
    }
    free(growing);
    puts("done");
}
