// Loads a library into the only hole above 3 GiB of reserved addresses, and calls it.
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#define PAGE 4096
#define RESERVED (3UL << 30)
#define LIBRARY_SIZE (5 * PAGE)

static char *reserve(size_t size)
{
    char *start = mmap(0, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        abort();
    return start;
}

int main(int count, char **arguments)
{
    char *block = malloc(4), *start = reserve(RESERVED);
    while (reserve(PAGE) > start) {
    }
    munmap(start + RESERVED - LIBRARY_SIZE, LIBRARY_SIZE);
    void (*overflow)(char *) = dlsym(dlopen(arguments[count - 1], RTLD_NOW), "overflow");
    puts((char *)overflow > start ? "loaded above the reservation" : "loaded below");
    overflow(block);
}
