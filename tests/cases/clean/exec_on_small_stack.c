// Children that share their parent's memory exec from a stack of 2 KiB, and leave nothing behind.
// @flags -Wl,-z,now
#define _GNU_SOURCE
#include <sched.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

static int child(void *environment)
{
    execve("./true", (char *[]){"true", NULL}, environment);
    _exit(9);
}

static long pages_mapped(void)
{
    long pages;
    FILE *file = fopen("/proc/self/statm", "r");
    require(fscanf(file, "%ld", &pages) == 1 && !fclose(file));
    return pages;
}

int main(void)
{
    char *stack = mmap(NULL, 65536 + 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mprotect(stack + 65536, 4096, PROT_READ | PROT_WRITE) && !chdir("/bin"));
    long before = pages_mapped();
    for (int i = 0; i < 20; i++) {
        int status, flags = CLONE_VM | CLONE_VFORK | SIGCHLD;
        require(waitpid(clone(child, stack + 65536 + 2048, flags, i % 2 ? environ : NULL), &status,
                        0) > 0);
        require(status == 0);
    }
    require(pages_mapped() - before < 5);
    puts("done");
}
