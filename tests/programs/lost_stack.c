// A coroutine goes on allocating after the stack that started it has been taken away, in the way
// that the argument names. Its outermost frame still leads there.
#define _GNU_SOURCE
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/shm.h>
#include <ucontext.h>
#include <unistd.h>

#include "case.h"

enum { PAGE = 4096, SIZE = 1 << 18, ROUNDS = 300, ANONYMOUS = MAP_PRIVATE | MAP_ANONYMOUS };
static ucontext_t scheduler, parent, child;
static char child_stack[SIZE] __attribute__((aligned(16))); // below every other stack
static const char *way;
static char *awaited, *_Atomic condemned;

static bool is(const char *name) { return !strcmp(way, name); }

// Calls a function on another stack, with the frame pointer as its way back.
void call_on_stack(void (*function)(void), void *top);
__asm__(".text\n"
        "call_on_stack:\n"
        ".cfi_startproc\n"
        "push %rbp\n"
        ".cfi_def_cfa_offset 16\n"
        ".cfi_offset rbp, -16\n"
        "mov %rsp, %rbp\n"
        ".cfi_def_cfa_register rbp\n"
        "mov %rsi, %rsp\n"
        "call *%rdi\n"
        "ud2\n"
        ".cfi_endproc\n");

static void child_main(void)
{
    for (;;) {
        condemned = awaited;
        awaited = NULL;
        do
            free(opaque(malloc(24)));
        while (condemned);
        swapcontext(&child, &scheduler);
    }
}

static void parent_main(void) { call_on_stack(child_main, child_stack + SIZE); }

static char *map(void *address, int protection, int flags, int file)
{
    char *mapped = mmap(address, SIZE, protection, flags, file, 0);
    require(mapped != MAP_FAILED);
    return mapped;
}

static void start_on(char *stack)
{
    require(!getcontext(&parent));
    parent.uc_stack = (stack_t){.ss_sp = stack, .ss_size = SIZE};
    makecontext(&parent, parent_main, 0);
    swapcontext(&scheduler, &parent);
    swapcontext(&scheduler, &child);
}

static void *unmap(void *stack) { return (void *)(long)munmap(stack, SIZE); }

static void unmap_in_thread(char *stack)
{
    pthread_t thread;
    require(!pthread_create(&thread, NULL, unmap, stack) && !pthread_join(thread, NULL));
}

static void *unmap_condemned(void *unused)
{
    for (;; usleep(1)) {
        if (condemned) {
            unmap(condemned);
            condemned = NULL;
        }
    }
    return unused;
}

// Another thread unmaps the stack while the coroutine is allocating.
static void race(void)
{
    pthread_t thread;
    require(!pthread_create(&thread, NULL, unmap_condemned, NULL));
    for (int round = 0; round < ROUNDS; round++) {
        char *stack = map(NULL, PROT_READ | PROT_WRITE, ANONYMOUS, -1);
        start_on(stack);
        awaited = stack;
        swapcontext(&scheduler, &child);
    }
}

// No system call says that these pages go: reading them gives SIGBUS.
static void truncate_file(void)
{
    int file = memfd_create("stack", 0);
    require(!ftruncate(file, SIZE));
    start_on(map(NULL, PROT_READ | PROT_WRITE, MAP_SHARED, file));
    require(!ftruncate(file, 0));
}

static void lose_mapping(void)
{
    char *stack = map(NULL, PROT_READ | PROT_WRITE, ANONYMOUS, -1);
    start_on(stack);
    if (is("munmap"))
        require(!munmap(stack, SIZE));
    else if (is("mprotect"))
        require(!mprotect(stack, SIZE, PROT_NONE));
    else if (is("mremap"))
        require(mremap(stack, SIZE, PAGE, 0) == stack);
    else if (is("mmap"))
        map(stack, PROT_NONE, ANONYMOUS | MAP_FIXED, -1);
    else
        unmap_in_thread(stack);
}

static void lose_stack(void)
{
    if (is("brk")) {
        free(opaque(malloc(24))); // or the coroutine's first malloc would move the break
        start_on(sbrk(SIZE));
        sbrk(-SIZE);
    } else if (is("shmdt")) {
        int segment = shmget(IPC_PRIVATE, SIZE, 0600);
        char *stack = shmat(segment, NULL, 0);
        require(!shmctl(segment, IPC_RMID, NULL));
        start_on(stack);
        require(!shmdt(stack));
    } else if (is("race")) {
        race();
    } else if (is("free")) {
        char *stack = malloc(SIZE);
        start_on(stack);
        free(stack);
    } else {
        lose_mapping();
    }
}

static void never_called(int number) { _exit(number); }

int main(int argc, char **argv)
{
    way = argv[argc - 1];
    struct sigaction action = {.sa_handler = never_called, .sa_flags = SA_RESETHAND};
    sigset_t all;
    sigfillset(&all);
    if (is("truncate-with-handler"))
        require(!sigaction(SIGBUS, &action, NULL));
    if (is("truncate") || is("truncate-with-handler")) {
        truncate_file();
    } else {
        sigprocmask(SIG_BLOCK, &all, NULL); // a fault would be fatal
        lose_stack();
    }
    swapcontext(&scheduler, &child);
    require(!sigaction(SIGBUS, NULL, &action));
    require(action.sa_handler == (is("truncate-with-handler") ? never_called : SIG_DFL));
    require(!(action.sa_flags & SA_SIGINFO));
    puts("done");
    return 0;
}
