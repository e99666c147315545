// Loops that start again when they are held up, as single steps hold them up. argv[1] names one.
// With a second argument another thread waits meanwhile. Each ends with an overflow, which shows
// that checking has gone on.
#define _GNU_SOURCE
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/rseq.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define ROUNDS 3
#define PERIOD_US 1000

// The vDSO reads again if the kernel has updated the time meanwhile.
static void read_clocks(void)
{
    struct timespec *now = malloc(sizeof *now);
    struct timeval *today = malloc(sizeof *today);
    for (int i = 0; i < ROUNDS; i++) {
        int failed = clock_gettime(CLOCK_MONOTONIC, now); // read
        if (failed || gettimeofday(today, NULL) || !today->tv_sec)
            abort();
    }
}

// Adds 1, unless the counter has reached the limit.
static void add_in_sequence(long *counter, long limit)
{
    struct rseq *area = (void *)((char *)__builtin_thread_pointer() + __rseq_offset);
again:
    __asm__ goto(".pushsection .data; .balign 32\n"
                 "3: .long 0, 0; .quad 1f, 2f - 1f, 4f; .popsection\n"
                 "lea 3b(%%rip), %%rax; mov %%rax, (%0)\n"
                 "1: mov (%1), %%rax; cmp %2, %%rax; jge %l[full]\n"
                 "inc %%rax; mov %%rax, (%1)\n"
                 "2: .pushsection .text.aborts, \"ax\"\n"
                 ".long %c3; 4: jmp %l[again]; .popsection"
                 :
                 : "r"(&area->rseq_cs), "r"(counter), "r"(limit), "i"(RSEQ_SIG)
                 : "rax", "memory", "cc"
                 : again, full);
full:
    return;
}

static void count_in_sequences(void)
{
    long *counter = calloc(1, sizeof *counter);
    for (int i = 0; i <= ROUNDS; i++)
        add_in_sequence(counter, ROUNDS);
    if (*counter != ROUNDS)
        abort();
}

static volatile sig_atomic_t ticks;

static void tick(int number)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    ticks++;
    if (number == SIGALRM && ticks % 2)
        ualarm(PERIOD_US, PERIOD_US);
}

static void work_between_ticks(void)
{
    volatile char *block = malloc(8);
    for (int done = 0, before; done < ROUNDS; done += before == ticks) {
        before = ticks;
        for (int i = 0; i < 8; i++)
            block[i] = i;
    }
}

static void tick_by_alarm(void)
{
    signal(SIGALRM, tick);
    ualarm(PERIOD_US, PERIOD_US);
    while (ticks < ROUNDS)
        pause();
    work_between_ticks();
}

static void tick_by_posix_timer(void)
{
    timer_t timer;
    struct timespec period = {0, PERIOD_US * 1000};
    signal(SIGRTMIN, tick);
    timer_create(CLOCK_MONOTONIC,
                 &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGRTMIN}, &timer);
    timer_settime(timer, 0, &(struct itimerspec){period, period}, NULL);
    while (ticks < ROUNDS)
        continue;
    work_between_ticks();
}

static sigjmp_buf after_fault;

static void leave(int number) { siglongjmp(after_fault, number); }

// Not a loop: the thread never gets to the end of the code that it runs at full speed.
static void jump_out_of_vdso(void)
{
    struct timespec *volatile unmapped = (void *)16;
    signal(SIGSEGV, leave);
    if (!sigsetjmp(after_fault, 1))
        clock_gettime(CLOCK_MONOTONIC_COARSE, unmapped);
}

static void *wait_for_ever(void *unused)
{
    sigset_t all;
    sigfillset(&all);
    for (;;)
        sigsuspend(&all);
    return unused;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    if (argc > 2)
        pthread_create(&thread, NULL, wait_for_ever, NULL);
    char *volatile block = malloc(8);
    if (!strcmp(argv[1], "clocks"))
        read_clocks();
    if (!strcmp(argv[1], "rseq"))
        count_in_sequences();
    if (!strcmp(argv[1], "alarm"))
        tick_by_alarm();
    if (!strcmp(argv[1], "timer"))
        tick_by_posix_timer();
    if (!strcmp(argv[1], "jump"))
        jump_out_of_vdso();
    block[8] = 1; // overflow
    _exit(0);
}
