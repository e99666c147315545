// Short-lived threads leave blocks behind for others to free.
// @flags -pthread
#include "case.h"
#include <pthread.h>
#include <stdatomic.h>

enum { SHELVES = 512 };

static _Atomic(long *) shelves[SHELVES];

static void *work(void *seed)
{
    for (unsigned long round = 0, random = (uintptr_t)seed; round < 3000; round++) {
        random = random * 6364136223846793005 + 1442695040888963407;
        long count = 2 + (random >> 40) % (round % 500 ? 40 : 30000);
        long *block = malloc(count * sizeof *block);
        block[0] = block[count - 1] = count;
        long *old = atomic_exchange(&shelves[(random >> 20) % SHELVES], block);
        require(!old || old[old[0] - 1] == old[0]);
        free(old);
    }
    return NULL;
}

int main(void)
{
    for (uintptr_t generation = 0; generation < 50; generation++) {
        pthread_t threads[4];
        for (uintptr_t i = 0; i < 4; i++)
            require(pthread_create(&threads[i], NULL, work, (void *)(4 * generation + i)) == 0);
        for (int i = 0; i < 4; i++)
            pthread_join(threads[i], NULL);
    }
    puts("no block was given out twice");
    return 0;
}
