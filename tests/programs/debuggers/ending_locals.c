// Frees the blocks of locals that are gone, whose values are still on the stack, and of two that
// are not. Each local is named `local`, and is set when `mark` is called.
#include <pthread.h>
#include <stdlib.h>

char *kept;

static void mark(void) {}

static void inner_block(void)
{
    {
        char *local = kept = malloc(1);
        mark();
    }
    free(kept);
}

static void has_local(void)
{
    char *local = kept = malloc(2);
    mark();
}

static void far_above_local(void)
{
    char unwritten[4000];
    has_local();
}

static void frees_far_below(void)
{
    char unwritten[40000];
    free(kept);
}

static void *release(void *block)
{
    free(block); // in another thread
    return NULL;
}

int main(void)
{
    inner_block();
    far_above_local();
    frees_far_below();
    void (*from_one_call[])(void) = {far_above_local, frees_far_below};
    for (int i = 0; i < 2; i++)
        from_one_call[i]();
    {
        char *local = malloc(3);
        mark();
        pthread_t thread;
        pthread_create(&thread, NULL, release, local);
        pthread_join(thread, NULL);
        local = NULL;
        local = kept; // stored
    }
    return 0;
}
