// CPU time of adi.h's calls, of accesses to pool blocks, and of malloc. docs/performance.md has
// the results.
//
//     cc -O2 -I"$(adidbg path include)" pools.c && ./a.out && adidbg run ./a.out
#include <adi.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum { ROUNDS = 200000 };

static _Alignas(64) char pool[1 << 16];

static double now_ns(void)
{
    struct timespec time;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

#define MEASURE(what, statements)                                                                  \
    do {                                                                                           \
        double began = now_ns();                                                                   \
        for (int i = 0; i < ROUNDS; i++) {                                                         \
            statements;                                                                            \
        }                                                                                          \
        printf("%9.1f ns  %s\n", (now_ns() - began) / ROUNDS, what);                               \
    } while (0)

int main(void)
{
    MEASURE("mark and free", adi_mark_free(adi_mark_malloc(pool + i % 1000 * 48, 40), 40));
    volatile char *block = adi_mark_malloc(pool, 64);
    MEASURE("write to a line that starts in the block", block[i % 32] = 1);
    block = adi_mark_malloc(pool + 8, 40);
    MEASURE("write to a line in which the block starts", block[i % 32] = 1);
    MEASURE("malloc, write and free", block = malloc(40); *block = 1; free((char *)block));
    return 0;
}
