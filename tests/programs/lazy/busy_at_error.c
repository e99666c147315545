// Makes an error beside a thread in a function's copy. Then another waits for input and makes a first
// call.
#include <pthread.h>
#include <unistd.h>

#include "../../cases/case.h"

static long *volatile block;

NOINLINE static void spin(void)
{
    for (;;) block[0] += block[1]; // spins
}

NOINLINE static void never_patched(void) { block[2]++; }

static void *spinner(void *unused)
{
    spin();
    return NULL;
}

static void *latecomer(void *unused)
{
    char byte;
    require(write(1, "paused\n", 7) == 7 && read(0, &byte, 1) == 1);
    never_patched(); // waits
    return NULL;
}

int main(void)
{
    pthread_t thread;
    char *freed = malloc(1);
    block = calloc(8, sizeof *block);
    block[1] = 1;
    pthread_create(&thread, NULL, spinner, NULL);
    while (!block[0])
        usleep(1000);
    free(freed);
    sink(*freed); // the error
    pthread_create(&thread, NULL, latecomer, NULL);
    pause();
}
