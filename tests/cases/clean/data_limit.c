// `ulimit -d` counts each block once, holds through an exec, and still refuses what is too much.
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "case.h"

int main(int argc, char **argv)
{
    if (argc == 1) {
        require(!setrlimit(RLIMIT_DATA, &(struct rlimit){64 << 20, 64 << 20}));
        execl(argv[0], argv[0], "limited", NULL);
    }
    for (int i = 0; i < 500000; i++)
        require(opaque(malloc(16)));
    for (int i = 0; i < 30; i++)
        require(opaque(malloc(1 << 20)));
    require(!opaque(malloc(100 << 20)));
    require(mmap(0, 100 << 20, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED);
    int more = 0;
    while (more < 1000 && opaque(malloc(1 << 20)))
        more++;
    require(more < 100);
    puts("held");
}
