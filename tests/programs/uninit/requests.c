// Tells Memcheck which bytes are defined, and asks it. Wrong answers end the program.
#define _GNU_SOURCE
#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

static volatile int sevens;

#define USE(byte) ((byte) == 7 ? sevens++ : 0)
#define FIRST_UNDEFINED(block, size) ((char *)VALGRIND_CHECK_MEM_IS_DEFINED(block, size))

static void declared_defined(void)
{
    char *block = malloc(64), defined[8] = {0};
    VALGRIND_MAKE_MEM_DEFINED(block, 16);
    VALGRIND_MAKE_MEM_DEFINED_IF_ADDRESSABLE(block + 16, 8);
    VALGRIND_SET_VBITS(block + 24, defined, sizeof defined);
    for (int i = 0; i < 32; i++)
        USE(block[i]);
    assert(!FIRST_UNDEFINED(block, 32));
    assert(FIRST_UNDEFINED(block, 64) == block + 32); // at 32
    USE(block[40]);                                   // at 40
}

static void declared_undefined(void)
{
    char *block = memset(malloc(64), 7, 64);
    VALGRIND_MAKE_MEM_UNDEFINED(block + 8, 16);
    USE(block[9]);                                   // at 9
    assert(FIRST_UNDEFINED(block, 64) == block + 8); // at 8
    VALGRIND_MAKE_MEM_DEFINED(block, 64);
    assert(block[9] == 7);
    VALGRIND_MAKE_MEM_UNDEFINED(block, 64);
    memset(block, 7, 64);
    assert(!FIRST_UNDEFINED(block, 64));
}

// The kernel writes each value in turn, so one of them is the fill.
static void written_unseen(void)
{
    for (int value = 0; value < 256; value++) {
        char byte = value, *block = malloc(1);
        struct iovec from = {&byte, 1}, to = {block, 1};
        if (process_vm_writev(getpid(), &from, 1, &to, 1, 0) == 1)
            assert(!FIRST_UNDEFINED(block, 1));
    }
}

int main(void)
{
    declared_defined();
    declared_undefined();
    written_unseen();
    return 0;
}
