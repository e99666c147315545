// Six threads overflow at three places at once.
#include <pthread.h>
#include <stdlib.h>
static pthread_barrier_t together;
#define WORKER(name) static void *name(void *unused) { \
    int *cells = calloc(4, sizeof(int)); long total = 0; \
    pthread_barrier_wait(&together); \
    for (int i = 0; i < 200000; i++) { cells[i % 5] = i; total += cells[i % 4] & 1; } \
    return (void *)total; }
WORKER(first)
WORKER(second)
WORKER(third)
int main(void)
{
    void *(*work[])(void *) = {first, second, third, first, second, third};
    pthread_t threads[6];
    void *totals[6];
    pthread_barrier_init(&together, 0, 6);
    for (int i = 0; i < 6; i++)
        pthread_create(&threads[i], 0, work[i], 0);
    for (int i = 0; i < 6; i++)
        pthread_join(threads[i], &totals[i]);
    for (int i = 1; i < 6; i++)
        if (totals[i] != totals[0])
            return 1;
    return 0;
}
