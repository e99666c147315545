// Fills glibc's heap in every way it has, prints each live block, does the damage that its argument
// names, and stops in `ready`.
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { THREADS = 3, SLOTS = 400 };

struct node {
    long value;
    struct node *next;
} *head;
char *mapped, *cached, *fast, *binned, *victim, *before;
static void *kept[THREADS + 1][SLOTS];
static pthread_barrier_t filled;

__attribute__((noinline)) void ready(void) { __asm__ volatile("" ::: "memory"); }

static void churn(long who)
{
    unsigned seed = who;
    for (int i = 0; i < 20 * SLOTS; i++) {
        void **slot = &kept[who][rand_r(&seed) % SLOTS];
        size_t size = rand_r(&seed) % (i % 8 ? 120 : 3000);
        free(*slot);
        *slot = i % 5 == 0 ? NULL : i % 61 ? malloc(size) : memalign(256, size);
        if (*slot)
            memset(*slot, i, size);
    }
    // More than one 64 MiB heap of an arena can hold.
    for (int i = 0; who == 1 && i < 300; i++)
        kept[who][i] = realloc(kept[who][i], 250000);
}

static void *work(void *who)
{
    churn((long)who);
    pthread_barrier_wait(&filled);
    pause();
    return NULL;
}

int main(int argc, char **argv)
{
    const char *damage = argc > 1 ? argv[1] : "";
    setvbuf(stdout, NULL, _IONBF, 0);
    mallopt(M_MMAP_THRESHOLD, 1 << 20);
    head = calloc(1, sizeof *head);
    head->next = calloc(1, sizeof *head);
    before = malloc(1200);
    victim = malloc(1200);
    binned = malloc(5000);
    char *small[9];
    for (int i = 0; i < 9; i++)
        small[i] = malloc(128 - 8);
    char *last = malloc(5000);
    mapped = malloc(2 << 20);

    if (!*damage) {
        pthread_t thread;
        pthread_barrier_init(&filled, NULL, THREADS + 1);
        for (long who = 1; who <= THREADS; who++)
            pthread_create(&thread, NULL, work, (void *)who);
        churn(0);
        memset(sbrk(3 * 4096), 0x41, 3 * 4096); // malloc must go on beyond memory that is not its own
        kept[0][0] = realloc(kept[0][0], 900000);
        free(kept[0][1]);
        kept[0][1] = memalign(1 << 16, 3 << 20);
        pthread_barrier_wait(&filled);
        for (void **slot = kept[0]; slot < kept[0] + (THREADS + 1) * SLOTS; slot++)
            if (*slot)
                printf("live %p %zu\n", *slot, malloc_usable_size(*slot));
    }
    for (int i = 0; i < 9; i++)
        free(small[i]);
    free(binned);
    cached = small[6];
    fast = small[8];

    char *hurt = NULL;
    if (!strcmp(damage, "overflow"))
        memset(before, 'A', malloc_usable_size(before) + 8), hurt = victim;
    if (!strcmp(damage, "off-by-one"))
        memset(before, 'A', malloc_usable_size(before)), victim[-8] &= ~1, hurt = victim;
    if (!strcmp(damage, "top"))
        memset(last, 'A', malloc_usable_size(last) + 8), hurt = last + malloc_usable_size(last) + 8;
    if (!strcmp(damage, "tcache"))
        memset(hurt = cached, 0, 8);
    if (!strcmp(damage, "fast"))
        memset(hurt = fast, 'B', 8);
    if (!strcmp(damage, "bin"))
        memset((hurt = binned) + 8, 'C', 8);
    if (!strcmp(damage, "twice"))
        free(hurt = small[7]);
    printf("hurt %p\n", hurt);
    ready();
    free(victim);
    return 0;
}
