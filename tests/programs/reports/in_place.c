// Makes an error between two lines of output, in each place where waiting for its report is hard.
// With an argument, it first waits for its input to end.
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../../cases/filter.h"

static volatile char *freed;

#define FAIL(where) (puts("before " where), freed[0] = 1, puts("after " where))

static void in_handler(int number) { FAIL("handler"); }

static void *in_thread(void *unused)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    FAIL("thread");
    return NULL;
}

int main(int argc, char **argv)
{
    setbuf(stdout, NULL);
    free((void *)(freed = malloc(8)));
    pthread_t thread;
    if (argc > 1) {
        puts("waiting");
        getchar();
    }
    FAIL("main");
    signal(SIGUSR1, in_handler);
    raise(SIGUSR1);
    pthread_create(&thread, NULL, in_thread, NULL);
    pthread_join(thread, NULL);
    if (!fork()) {
        FAIL("child");
        _exit(0);
    }
    wait(NULL);
    setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, 0});
    if (install_filter(SECCOMP_RET_KILL_PROCESS, ALLOW(write), ALLOW(exit_group)))
        return 1;
    FAIL("sandbox");
    _exit(0);
}
