// A threaded server to attach to. It obeys one command a line, and answers each with one line.
// Its workers are always inside malloc, a signal handler or a system call, and abort on any harm.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define REQUIRE(condition) ((condition) ? (void)0 : (puts("harmed: " #condition), abort()))

static char *shared[64];
static volatile int hold_in_handler, in_handler, forgiving;
static volatile long rounds;

static void *churn(void *seed)
{
    for (unsigned state = (long)seed;; rounds++) {
        size_t size = 9 + rand_r(&state) % 300;
        char *block = realloc(malloc(size / 2), size);
        memset(block, 'x', size - 1);
        block[size - 1] = '\0';
        memcpy(block, &size, sizeof size);
        char *old = __atomic_exchange_n(&shared[state % 64], block, __ATOMIC_ACQ_REL);
        if (old)
            REQUIRE(strlen(old + 8) + 9 == *(size_t *)old);
        free(old);
        if (state % 4096 == 0)
            usleep(500);
    }
}

static void on_signal(int number)
{
    for (in_handler = 1; hold_in_handler;)
        usleep(1000);
    in_handler = 0;
}

static void *wait_for_events(void *unused)
{
    struct epoll_event event;
    for (int events = epoll_create1(0);;)
        REQUIRE(epoll_wait(events, &event, 1, -1) >= 0 || forgiving);
}

static void *sleep_briefly(void *unused)
{
    for (;;)
        REQUIRE(nanosleep(&(struct timespec){0, 20000000}, NULL) == 0);
}

static void *sleep_long(void *unused)
{
    for (;;)
        REQUIRE(poll(NULL, 0, 1000000) == 0 || forgiving);
}

static volatile int cleaned;
static void clean(int *unused) { cleaned = 1; }

// With -fexceptions, cancelling this runs the clean-up only if its signal frame can be unwound.
static void *wait_for_cancel(void *unused)
{
    __attribute__((cleanup(clean))) int guard = 0;
    for (;;)
        pause();
}

static void *nothing(void *unused) { return malloc(1); }

static void *start_threads(void *unused)
{
    for (pthread_t thread;; usleep(2000)) {
        void *block;
        REQUIRE(!pthread_create(&thread, NULL, nothing, NULL) && !pthread_join(thread, &block));
        free(block);
    }
}

static void *overflow(void *unused)
{
    volatile char *block = malloc(24);
    block[24] = 1; // overflow
    return (void *)block;
}

int main(int argc, char **argv)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGUSR1, on_signal);
    pthread_t worker, cancelled, other;
    pthread_create(&cancelled, NULL, wait_for_cancel, NULL);
    pthread_create(&worker, NULL, churn, (void *)1);
    pthread_create(&other, NULL, churn, (void *)2);
    pthread_create(&other, NULL, wait_for_events, NULL);
    pthread_create(&other, NULL, sleep_briefly, NULL);
    pthread_create(&other, NULL, sleep_long, NULL);
    pthread_create(&other, NULL, start_threads, NULL);
    char line[256], *kept = strdup("kept");
    for (puts("ready"); fgets(line, sizeof line, stdin); puts("done")) {
        if (!strcmp(line, "overflow\n")) {
            pthread_create(&other, NULL, overflow, NULL);
            pthread_join(other, NULL);
        } else if (!strcmp(line, "strcpy\n")) {
            char *volatile name = malloc(strlen(line));
            strcpy(name, line); // strcpy
        } else if (!strcmp(line, "stale\n")) {
            char *volatile name = malloc(8);
            free(name);
            *name = 0;
        } else if (!strcmp(line, "cancel\n")) {
            REQUIRE(!pthread_cancel(cancelled) && !pthread_join(cancelled, NULL) && cleaned);
        } else if (!strcmp(line, "renew\n")) {
            kept = realloc(kept, 5000);
            char *copy = strdup(kept);
            free(kept);
            kept = copy;
        } else if (!strcmp(line, "fork\n")) {
            int status;
            if (!fork())
                _exit((kept[0] = 'K') != 'K');
            REQUIRE(wait(&status) > 0 && status == 0);
        } else if (!strcmp(line, "forgive\n")) {
            forgiving = 1;
        } else if (!strcmp(line, "hold\n")) {
            hold_in_handler = 1;
            for (pthread_kill(worker, SIGUSR1); !in_handler;)
                usleep(1000);
        } else if (!strcmp(line, "release\n")) {
            for (hold_in_handler = 0; in_handler;)
                usleep(1000);
            REQUIRE(signal(SIGUSR1, on_signal) == on_signal);
#ifndef STATIC
        } else if (!strcmp(line, "plugin\n")) {
            void *plugin = dlopen(argv[1], RTLD_NOW);
            REQUIRE(plugin && !dlclose(plugin));
#endif
        } else if (!strcmp(line, "where\n")) {
            printf("%s ", (long)kept >> 44 == 3 ? "tagged" : "untagged");
        }
        // The thread that is held may have a lock that the other needs.
        for (long before = rounds; rounds == before && !in_handler;)
            usleep(100);
        REQUIRE(!strcmp(kept, "kept"));
    }
    return 0;
}
