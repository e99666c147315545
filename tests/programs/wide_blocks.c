// Barely touched blocks go through a fork, and are then filled and reused. Prints the Pss in KiB
// that the child and the parent have after the fork.
#include <assert.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../benchmarks/pss.h"

enum { COUNT = 2000, SIZE = 100000, REUSED = 20 };
static unsigned char *blocks[COUNT];

static size_t place_in(int block) { return block * 4999 % SIZE; }

static void verify(int count)
{
    for (int i = 0; i < count; i++)
        assert(blocks[i][place_in(i)] == (i | 1) % 256);
}

int main(void)
{
    for (int i = 0; i < COUNT; i++)
        (blocks[i] = malloc(SIZE))[place_in(i)] = i | 1;
    pid_t child = fork();
    int status = 0;
    assert(!child || (wait(&status) == child && !status));
    verify(COUNT);
    printf("%ld\n", pss());
    for (int turn = 0; turn < 40 * REUSED; turn++) {
        int i = COUNT - 1 - turn % REUSED;
        free(blocks[i]);
        blocks[i] = memset(malloc(SIZE), i | 1, SIZE);
    }
    verify(COUNT);
}
