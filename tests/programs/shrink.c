// Churns a big heap, frees nearly all of it in random order, and grows it again. The survivors must
// keep their contents, in a forked child too. Prints the shared memory in use, in KiB, at each stage.
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { COUNT = 250000, SURVIVORS = 50 };
static unsigned char *blocks[COUNT];

static size_t size_of(long i) { return 600 + i % 400; }

static void make(long i) { blocks[i] = memset(malloc(size_of(i)), i, size_of(i)); }

static void verify(long count)
{
    for (long i = 0; i < count; i++)
        assert(blocks[i][0] == i % 256 && blocks[i][size_of(i) - 1] == i % 256);
}

static void print_memory(void)
{
    char line[256];
    long kib = 0;
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, file))
        sscanf(line, "Pss_Shmem: %ld", &kib);
    fclose(file);
    printf("%ld\n", kib);
}

int main(void)
{
    for (long i = 0; i < COUNT; i++)
        make(i);
    for (long turn = 0; turn < 6 * COUNT; turn++) {
        long i = rand() % COUNT;
        free(blocks[i]);
        make(i);
    }
    print_memory();
    for (long i = 0; i < COUNT; i++)
        if (i * 7919 % COUNT >= SURVIVORS)
            free(blocks[i * 7919 % COUNT]);
    print_memory();
    verify(SURVIVORS);
    int status;
    if (!fork()) {
        verify(SURVIVORS);
        for (long i = SURVIVORS; i < COUNT / 10; i++)
            make(i);
        verify(COUNT / 10);
        _exit(0);
    }
    assert(wait(&status) > 0 && !status);
    for (long i = SURVIVORS; i < COUNT; i++)
        make(i);
    verify(COUNT);
}
