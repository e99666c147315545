// Threads pass blocks to each other and doze, while the heap grows and the process forks, so that
// spans change hands all the time. No two live blocks may overlap.
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { THREADS = 12, PLACES = 4096, ROUNDS = 60, BURST = 1500 };
static size_t *places[PLACES];
static int finished;

static void replace(unsigned *seed)
{
    size_t size = 16 + rand_r(seed) % (rand_r(seed) % 16 ? 300 : 20000);
    size_t *block = memset(malloc(size), size, size);
    *block = size;
    block = __atomic_exchange_n(&places[rand_r(seed) % PLACES], block, __ATOMIC_SEQ_CST);
    assert(!block || ((unsigned char *)block)[*block - 1] == *block % 256);
    free(block);
}

static void *work(void *number)
{
    unsigned seed = (size_t)number;
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = rand_r(&seed) % BURST; i > 0; i--) {
            replace(&seed);
            free(malloc(100)); // which fills the quarantine
        }
        usleep(rand_r(&seed) % 8000);
    }
    __atomic_fetch_add(&finished, 1, __ATOMIC_SEQ_CST);
    return NULL;
}

static void grow(void)
{
    for (int i = 0; i < 40; i++)
        assert(malloc(100000));
}

int main(void)
{
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        assert(!pthread_create(&threads[i], NULL, work, (void *)i));
    for (unsigned turn = 0; turn < 200 && __atomic_load_n(&finished, __ATOMIC_SEQ_CST) < THREADS;
         turn++) {
        grow();
        usleep(1000);
        int status;
        if (turn % 50 != 10)
            continue;
        if (!fork()) {
            for (int i = 0; i < 4 * BURST; i++) {
                replace(&turn);
                if (i % BURST == 0)
                    grow();
            }
            _exit(0);
        }
        assert(wait(&status) > 0 && !status);
    }
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
}
