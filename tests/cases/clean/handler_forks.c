// Timer signals arrive at any moment while threads allocate, and their handler forks.
// @flags -pthread -D_GNU_SOURCE
#include "case.h"
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static atomic_int forks;
static char *motto;

static void on_tick(int number)
{
    int saved = errno, status = number;
    pid_t child = _Fork();
    if (child == 0)
        _exit(motto[0]++ != 'm');
    require(waitpid(child, &status, 0) == child && status == 0);
    forks++;
    errno = saved;
}

static void *work(void *unused)
{
    for (size_t round = 0; forks < 25; round++) {
        size_t size = 1 + round * 7919 % (round % 100 ? 500 : 300000);
        char *block = memset(malloc(size), round, size);
        require(opaque(block)[size - 1] == (char)round);
        free(block);
    }
    return unused;
}

int main(void)
{
    pthread_t threads[2];
    motto = strdup("mine");
    signal(SIGPROF, on_tick);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 20000}, {0, 20000}}, NULL);
    for (int i = 0; i < 2; i++)
        require(pthread_create(&threads[i], NULL, work, NULL) == 0);
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    signal(SIGPROF, SIG_IGN);
    puts(motto);
    return 0;
}
