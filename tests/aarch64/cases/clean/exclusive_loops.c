// Threads count with exclusive loads and stores, which fail if a check stores in between.
// @flags -pthread -march=armv8-a -mno-outline-atomics
#include "case.h"
#include <pthread.h>

enum { THREADS = 3, ROUNDS = 20000 };

struct counts {
    _Alignas(16) long low, high;
    long added, swapped;
    char byte;
};

static void add_to_pair(struct counts *counts)
{
    long low, high;
    int failed;
    __asm__ volatile("1: ldaxp %0, %1, [%3]\n"
                     "add %0, %0, #1\n"
                     "add %1, %1, #2\n"
                     "stlxp %w2, %0, %1, [%3]\n"
                     "cbnz %w2, 1b"
                     : "=&r"(low), "=&r"(high), "=&r"(failed)
                     : "r"(counts)
                     : "memory");
}

static void *count(void *shared)
{
    struct counts *counts = shared;
    for (int round = 0; round < ROUNDS; round++) {
        __atomic_fetch_add(&counts->added, 1, __ATOMIC_SEQ_CST);
        __atomic_fetch_add(&counts->byte, 1, __ATOMIC_RELAXED);
        long seen = 0;
        while (!__atomic_compare_exchange_n(&counts->swapped, &seen, seen + 3, 0, __ATOMIC_ACQ_REL,
                                            __ATOMIC_ACQUIRE))
            continue;
        add_to_pair(counts);
    }
    return NULL;
}

int main(void)
{
    struct counts *counts = calloc(1, sizeof *counts);
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        require(!pthread_create(&threads[i], NULL, count, counts));
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    printf("%ld %ld %ld %ld %d\n", counts->low, counts->high, counts->added, counts->swapped,
           counts->byte);
    free(counts);
    return 0;
}
