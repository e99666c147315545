// Fills a gigabyte with linked blocks of the given size, frees one, and reads it.
#include <stdlib.h>
#include <string.h>

void **newest, **gone;

__attribute__((noinline)) void filled(void) { __asm__ volatile("" ::: "memory"); }

int main(int argc, char **argv)
{
    size_t size = atol(argv[argc - 1]);
    for (size_t total = 0; total < 1UL << 30; total += size) {
        void **block = memset(malloc(size), 'x', size);
        *block = newest;
        newest = block;
    }
    gone = newest;
    newest = *gone;
    free(gone);
    filled();
    return *(void *volatile *)gone == gone;
}
