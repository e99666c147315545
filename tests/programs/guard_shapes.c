// For the guard engine. `guard_shapes SCENE` plays one; its marked lines are its errors.
#define _GNU_SOURCE
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "case.h"

typedef volatile char *bytes;

static void generated(void)
{
    static const char store[] = "\xc6\x04\x37\x2a\xc3"; // movb $42, (%rdi,%rsi); ret
    void *code = mmap(0, 4096, PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    void (*poke)(bytes, long) = memcpy(code, store, sizeof store);
    bytes block = malloc(64);
    poke(block, 63);
    poke(block, 64); // generated overflow
    require(block[63] == 42);
}

static void freed(void)
{
    bytes block = malloc(100);
    block[0] = 7;
    free((char *)block);
    require(block[0] == 7); // late read
    block[1] = 8;           // late write
    require(block[1] == 8); // another read
    for (int i = 0; i < 3000; i++)
        free(opaque(malloc(100)));
    for (int i = 0; i < 3000; i++)
        sink(malloc(100));
    block[2] = 0; // stale write
}

static void padding(void)
{
    bytes block = malloc(13), kept = malloc(5);
    block[13] = kept[5] = 0;
    free((char *)block); // noticed at free
    char *shrunk = realloc(memset(malloc(100), 1, 100), 5);
    free(shrunk);
    exit(0); // noticed at exit
}

static void underflow(void)
{
    bytes block = malloc(100);
    require(!block[-1]); // early read
    block[100] = 1;
    free((char *)block); // end noticed at free
}

static sigjmp_buf escape;
static void on_fault(int number) { siglongjmp(escape, number); }

static void *with_signals_blocked(void *block)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, NULL);
    ((bytes)block)[32] = 0; // blocked thread
    return NULL;
}

static void own_handler(void)
{
    struct sigaction action = {.sa_handler = on_fault, .sa_flags = SA_RESETHAND};
    sigaction(SIGSEGV, &action, NULL);
    bytes block = malloc(32);
    volatile int faults = 0;
    if (!sigsetjmp(escape, 1)) {
        block[32] = 0; // despite a handler
        faults++;
        *(bytes)opaque(NULL) = 0;
    }
    require(faults == 1 && !sigaction(SIGSEGV, NULL, &action) && action.sa_handler == SIG_DFL);
    pthread_t thread;
    pthread_create(&thread, NULL, with_signals_blocked, (char *)block);
    pthread_join(thread, NULL);
}

static void crash(void)
{
    *(bytes)opaque(NULL) = 0; // null
}

static void many(void)
{
    for (int i = 0; i < 500000; i++)
        require(!*(bytes)calloc(1, 24));
    for (int i = 0; i < 1000; i++)
        require(mmap(0, 4096, i % 2, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED);
}

#define SCENE(name)                                                                                \
    if (!strcmp(argv[1], #name))                                                                   \
    return name(), 0

int main(int argc, char **argv)
{
    require(argc == 2);
    SCENE(generated);
    SCENE(freed);
    SCENE(padding);
    SCENE(underflow);
    SCENE(own_handler);
    SCENE(crash);
    SCENE(many);
    return 2;
}
