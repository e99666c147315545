// Wraps the C library's malloc, adding a header to each block.
#include "overflow.h"
void *__libc_malloc(size_t), __libc_free(void *);
static long calls;
void *malloc(size_t size) { return calls++, (char *)__libc_malloc(size + 16) + 16; }
void free(void *block) { if (block) __libc_free((char *)block - 16); }
int main(int argc, char **argv)
{
    overflow(argc, strdup("text"), 5);
    SHOW(calls);
}
