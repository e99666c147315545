// memset zeroes whole cache lines with `dc zva`, which qemu-user refuses on a tagged pointer.
#include "case.h"

int main(void)
{
    for (size_t size = 200; size < 1 << 20; size = size * 5 + 3) {
        char *block = memset(opaque(malloc(size)), 1, size);
        memset(opaque(block) + 1, 0, size - 2);
        require(opaque(block)[0] == 1 && memchr(block + 1, 1, size - 1) == block + size - 1);
        free(block);
    }
    return 0;
}
