// Three threads run the code that the main thread is stepped through. One line of that code waits
// until they have been through it argv[1] times.
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>

struct task {
    long (*add)(long *);
    int (*wait)(void); // null but in the main thread
    long *sums;
};

static atomic_long rounds;
static long awaited;
static atomic_int stop;

__attribute__((noinline)) static long add(long *sums) { return sums[1] += sums[0]; }

static int wait_for_others(void)
{
    for (long goal = rounds + awaited; rounds < goal;)
        sched_yield();
    return 0;
}

__attribute__((noinline)) static long once(struct task *task)
{
    long *sums = task->sums;
    sums[0] = 1;
    long first = task->wait && task->wait() ? 0 : task->add(sums);
    sums[2] += first;
    return first + task->add(sums);
}

__attribute__((noinline)) static void *loop(void *leader)
{
    struct task *volatile task = malloc(sizeof *task);
    *task = (struct task){add, leader ? wait_for_others : NULL, calloc(3, sizeof(long))};
    for (int i = 0; leader ? i < 200 : !stop; i++) {
        once(task);
        rounds++;
    }
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    awaited = argc > 1 ? atol(argv[1]) : 0;
    for (int i = 0; i < 3; i++)
        pthread_create(&thread, NULL, loop, NULL);
    loop(&thread);
    stop = 1;
}
