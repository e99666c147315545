// Heaps with little live data. At the end it prints its own Pss in KiB.
//   memory handoff THREADS BLOCKS  each thread makes 1,000-byte blocks and sleeps; main frees them
//   memory classes THREADS SIZE    each thread makes and frees blocks up to SIZE, and sleeps
//   memory keepers THREADS SIZE    likewise, but it keeps a block of each size
//   memory sparse BLOCKS SIZE      only the first byte of each block is written
//   memory aligned PAIRS SIZE      makes and frees one page-aligned block after another
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "pss.h"

static long amount;
static char **batch;
static char *volatile latest; // so that the compiler keeps each block
static pthread_barrier_t done;

static void *report_and_sleep(void)
{
    pthread_barrier_wait(&done);
    pause();
    return NULL;
}

static void *produce(void *unused)
{
    for (long i = 0; i < amount; i++)
        batch[i] = memset(malloc(1000), 1, 1000);
    return report_and_sleep();
}

static void *try_sizes(void *keeps)
{
    for (long size = 16; size <= amount; size += size / 4 + 16) {
        latest = malloc(size);
        *latest = 1;
        if (!keeps)
            free(latest);
    }
    return report_and_sleep();
}

static void run_thread(void *(*work)(void *), void *argument)
{
    pthread_t thread;
    if (pthread_create(&thread, NULL, work, argument))
        exit(1);
    pthread_barrier_wait(&done);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return 2;
    amount = atol(argv[3]);
    batch = calloc(amount, sizeof *batch);
    pthread_barrier_init(&done, NULL, 2);
    for (long left = atol(argv[2]); left > 0; left--) {
        if (!strcmp(argv[1], "handoff")) {
            run_thread(produce, NULL);
            for (long i = 0; i < amount; i++)
                free(batch[i]);
        } else if (!strcmp(argv[1], "sparse")) {
            latest = malloc(amount);
            *latest = 1;
        } else if (!strcmp(argv[1], "aligned")) {
            latest = aligned_alloc(4096, amount);
            free(latest);
        } else {
            run_thread(try_sizes, strcmp(argv[1], "keepers") ? NULL : argv);
        }
    }
    printf("%ld\n", pss());
    return 0;
}
