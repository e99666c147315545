// Carries out a script of heap operations from stdin, one a line, and prints what they gave.
//   a BLOCK HOW SIZE ALIGNMENT   allocate, fill, print the address
//   r BLOCK NEW SIZE 0           realloc into NEW, check the contents, fill, print the address
//   f BLOCK 0 0 0                check the contents and free
//   p BLOCK STEP OFFSET HOW      probe: read a byte, write it back, or free it
// A probe is made from a stack that spells STEP in binary, so that no two are the same error.
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

enum { MALLOC, CALLOC, MEMALIGN, POSIX_MEMALIGN };
enum { READ, WRITE, FREE };

static struct block {
    unsigned char *bytes;
    size_t size;
} blocks[1 << 16];

static void probe(volatile unsigned char *at, long how)
{
    if (how == READ)
        (void)*at;
    else if (how == WRITE)
        __asm__ volatile("orb $0, (%0)" : : "r"(at) : "memory", "cc");
    else
        free((void *)at);
}

static void spell(long step, unsigned char *at, long how);
static void zero(long step, unsigned char *at, long how) { spell(step, at, how); }
static void one(long step, unsigned char *at, long how) { spell(step, at, how); }

static void spell(long step, unsigned char *at, long how)
{
    if (step)
        (step & 1 ? one : zero)(step >> 1, at, how);
    else
        probe(at, how);
}

static void expect(const unsigned char *bytes, size_t size, long fill)
{
    for (size_t i = 0; i < size; i += i < 300 || size - i < 300 ? 1 : 251) {
        if (bytes[i] != (fill < 0 ? 0 : (unsigned char)(fill + i))) {
            printf("byte %zu of block %ld has changed\n", i, fill);
            exit(3);
        }
    }
}

static void keep(long index, unsigned char *bytes, size_t size)
{
    blocks[index] = (struct block){bytes, size};
    for (size_t i = 0; i < size; i++)
        bytes[i] = index + i;
    printf("%lu %zu\n", (unsigned long)bytes, malloc_usable_size(bytes));
}

int main(void)
{
    static char input[BUFSIZ], output[BUFSIZ];
    setvbuf(stdin, input, _IOFBF, sizeof input);
    setvbuf(stdout, output, _IOFBF, sizeof output);
    char operation;
    for (long index, a, b, c; scanf(" %c %ld %ld %ld %ld", &operation, &index, &a, &b, &c) == 5;) {
        struct block old = blocks[index];
        void *bytes = NULL;
        if (operation == 'a') {
            if (a == POSIX_MEMALIGN && posix_memalign(&bytes, c, b))
                return 4;
            bytes = a == MALLOC ? malloc(b) : a == CALLOC ? calloc(b, 1) : a == MEMALIGN ? memalign(c, b) : bytes;
            expect(bytes, a == CALLOC ? b : 0, -1);
            keep(index, bytes, b);
        } else if (operation == 'r') {
            bytes = realloc(old.bytes, b);
            expect(bytes, old.size < (size_t)b ? old.size : (size_t)b, index);
            keep(a, bytes, b);
        } else if (operation == 'f') {
            expect(old.bytes, old.size, index);
            free(old.bytes);
        } else {
            spell(a, old.bytes + b, c);
        }
    }
    return 0;
}
