// A bump allocator at a fixed address, whose blocks are also known by 32-bit handles: the low bits
// of their addresses, which tagging leaves alone. It has two bugs, which -DFIXED fixes.
//
//     cc -g -I"$(adidbg path include)" pool_fixed.c && adidbg run ./a.out
#include <adi.h>
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>

#define BASE ((char *)0x200000000)
enum { CAPACITY = 1 << 24, LINE = 64 };

static char *top = BASE;

static void *bump(size_t size)
{
    char *block = top;
    top += (size + LINE - 1) / LINE * LINE;
    return adi_mark_malloc(block, size);
}

static uint32_t handle_of(void *block) { return (uint32_t)(uintptr_t)block; }
static void *from_handle(uint32_t handle) { return adi_version(BASE + handle); }

int main(void)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    if (mmap(BASE, CAPACITY, PROT_READ | PROT_WRITE, flags, -1, 0) != BASE) {
        perror("mmap");
        return 1;
    }
    long *total = bump(sizeof *total);
    uint32_t handle = handle_of(bump(8 * sizeof(long)));
    long *squares = from_handle(handle);
#ifdef FIXED
    int last = 7;
#else
    int last = 8;
#endif
    for (int i = 0; i <= last; i++)
        squares[i] = i * i; // overflow
    *total = squares[3] + squares[4];
#ifndef FIXED
    adi_mark_free(total, sizeof *total);
#endif
    printf("handle %u, total %ld\n", handle, *total); // use after free
    return 0;
}
