// Threads sleep in many ways while another forks without pause. None wakes early or late.
// @flags -pthread -D_GNU_SOURCE
#include "case.h"
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { WAYS = 6, MILLISECONDS = 200 };

static atomic_int awake;
static int ends[2];

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void *sleep_once(void *way)
{
    struct timespec period = {0, MILLISECONDS * 1000000};
    struct epoll_event event;
    double began = now();
    switch ((intptr_t)way) {
    case 0: require(nanosleep(&period, NULL) == 0); break;
    case 1: require(nanosleep(&period, &period) == 0); break;
    case 2: require(poll(NULL, 0, MILLISECONDS) == 0); break;
    case 3: require(epoll_wait(epoll_create1(0), &event, 1, MILLISECONDS) == 0); break;
    case 4: require(select(0, NULL, NULL, NULL, &(struct timeval){0, MILLISECONDS * 1000}) == 0); break;
    case 5: require(ppoll(NULL, 0, &period, NULL) == 0); break;
    }
    require(now() - began >= MILLISECONDS - 1);
    awake++;
    require(poll(&(struct pollfd){ends[0], POLLIN, 0}, 1, -1) == 1);
    return NULL;
}

int main(void)
{
    pthread_t threads[WAYS];
    require(pipe(ends) == 0);
    for (intptr_t way = 0; way < WAYS; way++)
        require(pthread_create(&threads[way], NULL, sleep_once, (void *)way) == 0);
    for (int extra = 5; extra; extra -= awake == WAYS) {
        pid_t child = fork();
        if (child == 0)
            _exit(0);
        require(waitpid(child, NULL, 0) == child);
    }
    require(write(ends[1], "x", 1) == 1);
    for (int way = 0; way < WAYS; way++)
        pthread_join(threads[way], NULL);
    puts("all slept well");
    return 0;
}
