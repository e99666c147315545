// Has other threads run the code that the main thread is stepped through.
#include <pthread.h>
#include <stdlib.h>
struct job { long (*work)(long *); long *cells; };
static volatile int done;
__attribute__((noinline)) static long work(long *cells) { return cells[1] += cells[0]; }
__attribute__((noinline)) static long turn(struct job *job, int reach)
{
    long *cells = job->cells;
    cells[0] = 1;
    long result = job->work(cells);
    cells[2] += result;
    cells[reach] = 0; // reach
    return result + job->work(cells);
}
static void *spin(void *rounds)
{
    struct job *job = malloc(sizeof *job);
    *job = (struct job){work, calloc(4, sizeof(long))};
    for (long i = 0; rounds ? i < (long)rounds : !done; i++) {
        int reach = 3 + (rounds && i == 4);
        if (turn(job, reach) != 4 * i + 3) // top
            abort();
    }
    return 0;
}
int main(void)
{
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        pthread_create(&threads[i], 0, spin, 0);
    spin((void *)100);
    done = 1;
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], 0);
}
