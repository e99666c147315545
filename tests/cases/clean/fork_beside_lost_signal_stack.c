// A thread has released its alternate signal stack and left it installed. No signal comes to it,
// so another thread's fork must leave that memory alone.
// @flags -pthread
#include "case.h"
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define SIZE 65536
#define REUSES 40

static pthread_barrier_t turn;

static void install(void *stack)
{
    require(!sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = SIZE}, NULL));
}

static void await_fork(void)
{
    pthread_barrier_wait(&turn);
    pthread_barrier_wait(&turn);
}

static void *lose_stacks(void *unused)
{
    char *stack = malloc(SIZE), *later[REUSES];
    install(stack);
    await_fork();
    for (int i = 0; i < REUSES; i++)
        later[i] = malloc(SIZE);
    free(stack);
    for (int i = 0; i < REUSES; i++)
        free(opaque(later[i]));
    for (int i = 0; i < REUSES; i++)
        later[i] = opaque(calloc(1, SIZE));
    await_fork();
    for (int i = 0; i < REUSES; i++)
        for (int j = 0; j < SIZE; j++)
            require(!later[i][j]);

    stack = mmap(NULL, SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    install(stack);
    require(!munmap(stack, SIZE));
    await_fork();
    return unused;
}

int main(void)
{
    pthread_t thread;
    pthread_barrier_init(&turn, NULL, 2);
    require(!pthread_create(&thread, NULL, lose_stacks, NULL));
    for (int i = 0; i < 3; i++) {
        pthread_barrier_wait(&turn);
        if (!fork())
            _exit(0);
        require(wait(NULL) > 0);
        pthread_barrier_wait(&turn);
    }
    pthread_join(thread, NULL);
    puts("done");
    return 0;
}
