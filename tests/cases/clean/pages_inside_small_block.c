// Advice, protections and mappings on pages inside a small block hold in a forked child too.
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

enum { PAGE = 4096, RW = PROT_READ | PROT_WRITE, FIXED = MAP_FIXED | MAP_ANONYMOUS };
enum { PLAIN, WIPED, KEPT, UNWIPED, REKEPT, ZEROED, SHARED, PRIVATE, MOVED, READ_ONLY, PAGES };

static int can_write(char *page)
{
    int ends[2];
    require(!pipe(ends) && write(ends[1], "c", 1) == 1);
    return read(ends[0], page, 1) == 1;
}

static void show(const char *who, char (*pages)[PAGE], const char *moved)
{
    printf("%s:", who);
    for (int i = 0; i < PAGES; i++)
        printf(" %d", msync(pages[i], PAGE, MS_ASYNC) ? -1 : pages[i][0]);
    printf(", moved %d\n", *moved);
    fflush(stdout);
}

int main(void)
{
    char(*pages)[PAGE] = (void *)(((uintptr_t)malloc((PAGES + 1) * PAGE) + PAGE - 1) & -PAGE);
    pages = opaque(memset(pages, 1, PAGES * PAGE));
    require(!madvise(pages[WIPED], 3 * PAGE, MADV_WIPEONFORK));
    require(!madvise(pages[KEPT], 3 * PAGE, MADV_DONTFORK));
    require(!madvise(pages[UNWIPED], PAGE, MADV_KEEPONFORK));
    require(!madvise(pages[UNWIPED], 2 * PAGE, MADV_DOFORK));
    require(!madvise(pages[ZEROED], PAGE, MADV_DONTNEED));
    require(madvise(pages[PLAIN], PAGE, MADV_REMOVE) && errno == EINVAL);
    require(mmap(pages[SHARED], PAGE, RW, MAP_SHARED | FIXED, -1, 0) == pages[SHARED]);
    require(mmap(pages[PRIVATE], PAGE, RW, MAP_PRIVATE | FIXED, -1, 0) == pages[PRIVATE]);
    pages[SHARED][0] = pages[PRIVATE][0] = 2;
    char *moved = mmap(0, PAGE, RW, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(mremap(pages[MOVED], PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, moved) == moved);
    require(!mprotect(pages[READ_ONLY], PAGE, PROT_READ));
    for (int generation = 0; generation < 2 && !fork(); generation++) {
        show("child", pages, moved);
        require(!can_write(pages[READ_ONLY]));
        pages[PLAIN][0] = pages[WIPED][0] = pages[SHARED][0] = pages[PRIVATE][0] = *moved = 3;
    }
    int status = 0;
    wait(&status);
    show("afterwards", pages, moved);
    return status != 0;
}
