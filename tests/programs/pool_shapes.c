// Pools in each kind of memory. `pool_shapes SCENE` plays one; its marked lines are its errors.
#define _GNU_SOURCE
#include <adi.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/shm.h>
#include <sys/wait.h>
#include <unistd.h>

#include <sys/mman.h>

#include "case.h"

enum { PAGE = 4096, MIB = 1 << 20 };
typedef volatile char *bytes;

static char *mapped(void *place, size_t size, int flags)
{
    char *pool = mmap(place, size, PROT_READ | PROT_WRITE, flags | MAP_ANONYMOUS, -1, 0);
    require(pool != MAP_FAILED);
    return pool;
}

// Blocks of odd sizes and alignments, end to end; then a fork; then one overflow and one late read.
static void exercise(char *pool, int shared)
{
    bytes blocks[40];
    pool[5] = 'k';
    for (int i = 0, at = 3; i < 40; at += 3 + 5 * i++) {
        blocks[i] = adi_mark_malloc(pool + at, 3 + 5 * i);
        require((uint32_t)(uintptr_t)blocks[i] == (uint32_t)(uintptr_t)(pool + at));
        require(i || blocks[0][2] == 'k');
        memset((char *)blocks[i], i, 3 + 5 * i);
        require(pool[at] == i && adi_version(pool + at) == blocks[i]);
    }
    if (!shared) {
        if (!fork()) {
            blocks[9][0] = 99;
            _exit(*(char *)adi_unversion((char *)blocks[9]) != 99 || blocks[8][0] != 8);
        }
        int status;
        require(wait(&status) > 0 && status == 0 && blocks[9][0] == 9);
    }
    blocks[1][8] = 0; // overflow
    adi_mark_free((char *)blocks[20], 103);
    require(blocks[20][0] == 20);             // late read
    adi_mark_free((char *)blocks[20], 103);   // double free
    adi_mark_free((char *)blocks[21] + 1, 5); // interior free
    require(blocks[19][97] == 19 && blocks[21][1] == 21);
}

static void in_static(void)
{
    static char pool[2 * PAGE] = {1};
    exercise(pool, 0);
}
static void in_mapping(void) { exercise(mapped(NULL, MIB, MAP_PRIVATE), 0); }
static void in_small_block(void) { exercise(malloc(2 * PAGE), 0); }
static void in_large_block(void) { exercise(malloc(8 * MIB), 0); }
static void in_break(void) { exercise(sbrk(2 * PAGE), 0); }

// The heap's first offsets are 16 GiB, and the blocks cross from one granule into the next.
static void where_the_heap_is(void)
{
    sink(malloc(1));
    char *boundary = (char *)0x404000000;
    exercise(mapped(boundary - MIB, 2 * MIB, MAP_PRIVATE | MAP_FIXED_NOREPLACE) + MIB - 999, 0);
}

static void in_segment(void)
{
    int id = shmget(IPC_PRIVATE, MIB, 0600);
    char *pool = shmat(id, NULL, 0);
    shmctl(id, IPC_RMID, NULL);
    exercise(pool, 1);
    require(shmdt(pool) == 0);
}

static void on_stack(void)
{
    char pool[256];
    bytes block = adi_mark_malloc(pool, 10);
    require(block == pool);
    adi_mark_free(pool, 10);
    adi_mark_free(pool, 10); // untagged double free
}

static void ends_with_outer(void)
{
    for (size_t size = PAGE; size <= MIB; size *= 256) {
        char *outer = malloc(size);
        bytes inner = adi_mark_malloc(outer + 64, 100);
        memset(outer, 1, size);
        free(outer);
        inner[0] = 0; // outlived
    }
}

static void nested(void)
{
    char *chunk = adi_mark_malloc(mapped(NULL, MIB, MAP_PRIVATE), 1000);
    bytes inner = adi_mark_malloc(chunk, 24);
    adi_mark_free((char *)inner, 24);
    inner = adi_mark_malloc(adi_unversion((char *)inner), 24);
    memset(chunk, 0, 1000);
    inner[24] = 0; // inner overflow
    adi_mark_free(chunk, 1000);
    chunk[999] = 0;
}

static void reset_without_free(void)
{
    char *pool = mapped(NULL, MIB, MAP_PRIVATE);
    bytes old = adi_mark_malloc(pool, 500), fresh = adi_mark_malloc(pool, 20);
    fresh[19] = 1;
    old[0] = 0; // superseded
}

static void solaris(void)
{
    char *pool = mapped(NULL, MIB, MAP_PRIVATE);
    bytes five = adi_memset(pool, 7, 256, 5), six = adi_set_version(pool + 64, 64, 6);
    require(adi_get_version(pool) == 5 && adi_get_version(pool + 64) == 6);
    require(five[63] == 7 && five[128] == 7 && six[0] == 7);
    five[64] = 0; // other version
    require(adi_clr_version(pool, 256) == pool && adi_get_version(pool) == 0);
    five[64] = six[64] = 0;
}

static void mapping_calls(void)
{
    char *pool = mapped(NULL, 8 * PAGE, MAP_PRIVATE);
    bytes block = adi_mark_malloc(pool, 2 * PAGE);
    block[0] = block[PAGE] = 1;
    require(!madvise(pool, PAGE, MADV_DONTNEED) && !block[0] && !pool[0] && block[PAGE]);
    require(!madvise(pool, PAGE, MADV_FREE));
    require(mremap(pool, 8 * PAGE, 4 * PAGE, 0) == pool && block[PAGE]);
    char *moved = mremap(pool, 4 * PAGE, 64 * MIB, MREMAP_MAYMOVE);
    require(moved != MAP_FAILED && moved[PAGE] == 1 && !moved[32 * MIB]);
    for (int round = 0; round < 3; round++) {
        require(!munmap(moved, 64 * MIB));
        require(mapped(moved, 64 * MIB, MAP_PRIVATE | MAP_FIXED_NOREPLACE) == moved);
        block = adi_mark_malloc(moved, 100);
        require(!block[5]);
        block[5] = 1;
        require(moved[5] == 1);
    }
    munmap(moved, 64 * MIB);
    block[0] = 0; // unmapped
}

// Blocks of any size come and go, long past the history's end, while chunks are marked and freed.
static void churn(void)
{
    enum { PLACES = 64, ROOM = 150 };
    char *pool = mapped(NULL, MIB, MAP_PRIVATE), *blocks[PLACES] = {0};
    size_t sizes[PLACES];
    for (int turn = 0; turn < 150000; turn++) {
        int i = rand() % PLACES, skip = rand() % 2 * rand() % ROOM;
        if (blocks[i]) {
            require(blocks[i][0] == i && blocks[i][sizes[i] - 1] == i);
            adi_mark_free(blocks[i], sizes[i]);
        }
        sizes[i] = rand() % 2 ? ROOM - skip : 1 + rand() % (ROOM - skip);
        blocks[i] = memset(adi_mark_malloc(pool + i * ROOM + skip, sizes[i]), i, sizes[i]);
    }
    for (int turn = 0; turn < 1500; turn++) {
        char *chunk = malloc(200000), *block = adi_mark_malloc(chunk + turn, 100);
        require(block != chunk + turn);
        block[99] = 1;
        require(chunk[turn + 99] == 1);
        free(chunk);
    }
}

static void *volatile only_pointer;

// The chunk is known only by a block inside it, and another block only by a mapped pool.
static void reachable(void)
{
    void **holder = adi_mark_malloc(mapped(NULL, MIB, MAP_PRIVATE), 8);
    only_pointer = adi_mark_malloc((char *)malloc(1000) + 64, 8);
    *holder = malloc(77);
    sink(malloc(55));
}

static char *common;

// Each counts in plain memory while the others' first blocks are having that memory adopted.
static void *work(void *argument)
{
    long number = (long)argument;
    volatile long *counter = (long *)(common + 2 * MIB * ((number + 1) % 4) + PAGE);
    for (long turn = 0; turn < 20000; turn++) {
        ++*counter;
        if (turn < 5000 * number / 4)
            continue;
        // Every thread's blocks share lines with the others'.
        char *place = turn % 2 ? common + 13 * number : common + 2 * MIB * number + 100;
        bytes block = adi_mark_malloc(place, 13);
        memset((char *)block, number, 13);
        require(block[0] == number && block[12] == number);
        adi_mark_free((char *)block, 13);
    }
    require(*counter == 20000);
    return NULL;
}

static void threads(void)
{
    pthread_t workers[4];
    common = mapped(NULL, 8 * MIB, MAP_PRIVATE);
    for (long i = 0; i < 4; i++)
        pthread_create(&workers[i], NULL, work, (void *)i);
    for (int i = 0; i < 4; i++)
        pthread_join(workers[i], NULL);
}

static void protected(void)
{
    int ends[2];
    require(!pipe(ends));
    for (size_t size = 40; size < 8 * MIB; size *= 10000) {
        bytes block = calloc(1, size), neighbour = malloc(size);
        adi_protect((char *)block);
        require(write(ends[1], (char *)block, 8) == 8 && read(ends[0], (char *)neighbour, 8) == 8);
        block[size - 1] = 1; // protected write
        block[1] = 2;        // second culprit
        require(block[size - 1] == 1);
        require(write(ends[1], "x", 1) == 1);
        require(read(ends[0], (char *)block, 1) == 1); // protected buffer
        adi_unprotect((char *)block);
        block[0] = 3;
        adi_protect((char *)block);
        free((char *)block);
    }
}

static void protected_realloc(void)
{
    for (size_t size = 100; size < 32 * MIB; size *= 500) { // the last is too big to be moved
        bytes block = malloc(size);
        adi_protect((char *)block);
        block = realloc((char *)block, size - 10);
        block[size - 11] = 1; // after trimming
        block = realloc((char *)block, size + 10);
        block[size + 9] = 2; // after growing
        adi_unprotect((char *)block);
        block = realloc((char *)block, size);
        block[0] = 3;
        free((char *)block);
    }
}

#ifdef __aarch64__
#define STORE_BYTE(base, offset) __asm__ volatile("strb wzr, [%0, #" #offset "]" : : "r"(base))
#else
#define STORE_BYTE(base, offset) __asm__ volatile("movb $0, " #offset "(%0)" : : "r"(base))
#endif

static void protected_any_version(void)
{
    char *pool = malloc(PAGE), *lone = malloc(10);
    bytes left = adi_mark_malloc(pool, 10), right = adi_mark_malloc(pool + 10, 200);
    adi_protect((char *)right);
    adi_protect(lone);
    left[9] = right[0];
    right[100] = 0;                  // own version
    ((bytes)pool)[10] = 0;           // outer version
    *(bytes)adi_unversion(lone) = 0; // no version
    adi_unprotect((char *)right);
    right[0] = 0;

    for (size_t size = PAGE; size <= MIB; size *= MIB / PAGE) {
        char *arena = malloc(size);
        adi_protect(adi_mark_malloc(arena + 128, 64));
        bytes volatile kept = arena + 112;
        kept[0] = 0;
        if (size == PAGE)
            STORE_BYTE(kept, 16); // from the line before
        else
            STORE_BYTE(kept, 24); // in a large block
    }
}

#define SCENE(name)                                                                                \
    if (!strcmp(argv[1], #name))                                                                   \
    return name(), 0

int main(int argc, char **argv)
{
    require(argc == 2);
    SCENE(in_static);
    SCENE(in_mapping);
    SCENE(in_small_block);
    SCENE(in_large_block);
    SCENE(in_break);
    SCENE(where_the_heap_is);
    SCENE(in_segment);
    SCENE(on_stack);
    SCENE(ends_with_outer);
    SCENE(nested);
    SCENE(reset_without_free);
    SCENE(solaris);
    SCENE(mapping_calls);
    SCENE(churn);
    SCENE(reachable);
    SCENE(threads);
    SCENE(protected);
    SCENE(protected_realloc);
    SCENE(protected_any_version);
    return 2;
}
