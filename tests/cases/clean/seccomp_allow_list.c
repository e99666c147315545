// A program that allows only the calls that it needs goes on allocating and forking beside a thread.
// @flags -pthread
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"
#include "filter.h"

#ifndef SYS_pause
#define SYS_pause SYS_ppoll
#endif

static pthread_barrier_t filtered;

static void *wait_in_sandbox(void *unused)
{
    require(!install_filter(SECCOMP_RET_KILL_PROCESS, ALLOW(futex), ALLOW(pause)));
    pthread_barrier_wait(&filtered);
    pause();
    puts("woken");
    return unused;
}

int main(void)
{
    pthread_t thread;
    puts("starting");
    fflush(stdout);
    pthread_barrier_init(&filtered, NULL, 2);
    pthread_create(&thread, NULL, wait_in_sandbox, NULL);
    pthread_barrier_wait(&filtered);
    require(!install_filter(SECCOMP_RET_KILL_PROCESS, ALLOW(write), ALLOW(brk), ALLOW(mmap),
                            ALLOW(munmap), ALLOW(clone), ALLOW(set_robust_list), ALLOW(wait4),
                            ALLOW(rt_sigprocmask), ALLOW(getrandom), ALLOW(exit_group)));
    for (size_t size = 10; size < 100 << 20; size *= 3)
        free(opaque(memset(malloc(size), 1, size)));
    for (int i = 0; i < 1000; i++) // more than one segment of small blocks
        sink(malloc(100000));
    int *cell = opaque((int *)calloc(1, sizeof *cell)), status;
    if (!fork())
        _exit(++*opaque(cell));
    require(wait(&status) > 0);
    printf("child %#x, cell %d\n", status, *opaque(cell));
}
