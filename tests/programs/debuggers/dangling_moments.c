// Pointers that start to dangle: by a free, by a store, by realloc, and with their pool.
#include <adi.h>
#include <pthread.h>
#include <stdlib.h>

struct table {
    long count;
    char *name;
};

char *cached;
static char arena[4096];

static void *release(void *block)
{
    free(block); // freed by the thread
    return NULL;
}

static char *from_pool(int index, int size)
{
    return adi_mark_malloc(arena + 128 * index, size); // pool allocation
}

static void short_lived(void)
{
    char *local = malloc(5);
    local[0] = 0; // has a local
    free(local);  // local freed
}

int main(void)
{
    struct table *table = calloc(1, sizeof *table);
    char *first = malloc(16), *second = malloc(17), *third = malloc(18); // three
    table->name = first;
    cached = second; // ready
    table->name = second + 4;
    free(first);
    pthread_t thread;
    pthread_create(&thread, NULL, release, second);
    pthread_join(thread, NULL);
    cached = third;
    table->name = NULL;
    table = realloc(table, 200);
    table->name = first;       // stored
    table->name = NULL;
    third = realloc(third, 99); // moved
    short_lived();
    char *pooled[3];
    for (int i = 0; i < 3; i++)
        pooled[i] = from_pool(i, 40 + i);
    cached = pooled[2];
    adi_mark_free(pooled[1], 41);       // pool free
    adi_mark_free(arena, sizeof arena); // pool emptied
    free(table);
    return 0;
}
