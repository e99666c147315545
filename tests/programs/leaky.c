// Blocks of under 1000 bytes leak, and the others must not be blamed.
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static void *global, *interior, *stale, *list;
static __thread void *local;
static sem_t started;

static void **node(size_t size, void *next)
{
    void **block = calloc(1, size);
    *block = next;
    return block;
}

static void lose(void)
{
    node(16, NULL);
    node(24, node(32, node(40, NULL)));
    for (int i = 0; i < 3; i++)
        node(100, NULL);
    void **first = node(48, NULL);
    *first = node(56, first);
    void **freed = node(2000, node(72, NULL));
    free(freed);
}

static void *lose_and_end(void *unused)
{
    void *volatile block = malloc(88);
    return block = unused;
}

static void *hold(void *unused)
{
    void *volatile block = malloc(1001);
    local = malloc(1002);
    sem_post(&started);
    for (;;)
        pause();
    return block = unused;
}

static void keep(void)
{
    global = node(1003, node(300000, node(1004, NULL)));
    interior = (char *)malloc(1005) + 100;
    local = malloc(1006);
    void **mapped = mmap(0, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mapped[7] = malloc(1007);
    pthread_key_t key;
    pthread_key_create(&key, NULL);
    pthread_setspecific(key, malloc(1008));
    putenv(strcpy(malloc(1009), "PATH=/"));
}

static void lose_behind_stale_pointer(void)
{
    void *blocks[20];
    for (int i = 0; i < 20; i++)
        blocks[i] = malloc(500);
    stale = blocks[0];
    for (int i = 0; i < 20; i++)
        free(blocks[i]);
    node(504, NULL);
}

static void *churn(void *unused)
{
    sem_post(&started);
    for (;;)
        free(realloc(malloc(1010), 3000));
    return unused;
}

static void start(void *(*function)(void *))
{
    pthread_t thread;
    pthread_create(&thread, NULL, function, NULL);
    if (function == lose_and_end)
        pthread_join(thread, NULL);
    else
        sem_wait(&started);
}

int main(int argc, char **argv)
{
    const char *mode = argc > 1 ? argv[1] : "";
    void *volatile until_main_ends = malloc(120);
    sem_init(&started, 0, 0);
    keep();
    if (!strcmp(mode, "clean")) {
        char *sparse = mmap(0, 1L << 36, PROT_READ | PROT_WRITE,
                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        *(void **)(sparse + (1L << 35)) = malloc(1011);
        mprotect(sparse, 1L << 36, PROT_READ);
#ifdef __aarch64__ // the top byte has the version
        list = (void *)((size_t)malloc(1012) | 0xfcUL << 48);
#else
        list = (void *)((size_t)malloc(1012) | 0xfffcUL << 48);
#endif
        for (int i = 0; i < 4; i++)
            start(churn);
        exit(0);
    }
    start(hold);
    start(lose_and_end);
    lose();
    lose_behind_stale_pointer();
    if (!strcmp(mode, "fork")) {
        if (!fork()) {
            node(136, NULL);
            exit(0);
        }
        wait(NULL);
    }
    if (!strcmp(mode, "killed"))
        raise(SIGKILL);
    return !until_main_ends;
}
