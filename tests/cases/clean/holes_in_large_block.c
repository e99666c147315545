// Pages that are taken out of a large block stay out, and those beside them stay as they were.
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

enum { PAGE = 4096, FIXED = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE };
enum { UNMAPPED = 1, READ_ONLY, MOVED, KEPT_FROM_CHILD = 5, PAGES = 8 };

// For each page, its first byte, and whether that can be written.
static void show(const char *who, char (*pages)[PAGE])
{
    int ends[2];
    printf("%s:", who);
    for (int i = 0; i < PAGES; i++) {
        require(!pipe(ends));
        if (write(ends[1], pages[i], 1) == 1)
            printf(" %d%c", pages[i][0], read(ends[0], pages[i], 1) == 1 ? 'w' : 'r');
        else
            printf(" none");
    }
    printf("\n");
    fflush(stdout);
}

static void *idle(void *unused)
{
    pause();
    return unused;
}

int main(void)
{
    pthread_t thread;
    require(!pthread_create(&thread, NULL, idle, NULL));
    char(*pages)[PAGE] = opaque(memset(aligned_alloc(PAGE, PAGES * PAGE), 1, PAGES * PAGE));
    char *moved = mmap(0, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mprotect(pages[READ_ONLY], PAGE, PROT_READ));
    require(!munmap(pages[UNMAPPED], PAGE));
    require(mremap(pages[MOVED], PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, moved) == moved);
    require(!madvise(pages[KEPT_FROM_CHILD], PAGE, MADV_DONTFORK));
    if (!fork()) {
        show("child", pages);
        _exit(0);
    }
    wait(NULL);
    show("parent", pages);
    require(mmap(pages[UNMAPPED], PAGE, PROT_READ, FIXED, -1, 0) == pages[UNMAPPED]);
    show("refilled", pages);
}
