// The calls that act on pages are given tagged addresses.
#include "case.h"
#include <sys/mman.h>
#include <sys/shm.h>
#include <unistd.h>

int main(void)
{
    long page = getpagesize();
    char *block = memset(aligned_alloc(page, 4 * page), 1, 4 * page);
    unsigned char resident[4];
    require(!madvise(block, page, MADV_DONTNEED) && !opaque(block)[0] && block[page]);
    require(!madvise(block, 4 * page, MADV_WILLNEED) && !mincore(block, 4 * page, resident));
    require(!mlock(block, page) && !munlock(block, page) && !msync(block, page, MS_ASYNC));
    require(!mprotect(block, page, PROT_READ) && !mprotect(block, page, PROT_READ | PROT_WRITE));
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
    int segment = shmget(IPC_PRIVATE, page, 0600);
    char *attached = shmat(segment, block + page, SHM_REMAP);
    shmctl(segment, IPC_RMID, NULL);
    require(attached == block + page && !shmdt(attached));
    require(mmap(block + page, page, PROT_READ | PROT_WRITE, flags, -1, 0) == block + page);
    require(!opaque(block)[page]++);
    free(block);
    return 0;
}
