// One kind of work, in an amount given by the caller.
//   growth heap N        builds N blocks of mixed sizes, walks them and frees them
//   growth churn N       builds N blocks, replaces 5 N at random and frees them at random
//   growth threads N     N threads, each with the same work
//   growth repeats N     makes one error N times
//   growth errors N      makes N errors with different stacks
// At the end it prints its own Pss in KiB at the fullest and after freeing.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "pss.h"

struct node {
    struct node *next;
};

static struct node *build(long count)
{
    struct node *list = NULL;
    for (long i = 0; i < count; i++) {
        size_t size = 16 + i * 2654435761 % 400;
        struct node *node = memset(malloc(size), 1, size);
        node->next = list;
        list = node;
    }
    return list;
}

static void demolish(struct node *list)
{
    for (struct node *next; list; list = next) {
        next = list->next;
        free(list);
    }
}

static long churn(long count)
{
    struct node **blocks = calloc(count, sizeof *blocks);
    for (long turn = 0; turn < 6 * count; turn++) {
        long i = turn < count ? turn : rand() % count;
        size_t size = 16 + rand() % 400;
        free(blocks[i]);
        blocks[i] = memset(malloc(size), 1, size);
    }
    long fullest = pss();
    for (long left = count; left > 0; left--) {
        long i = rand() % left;
        free(blocks[i]);
        blocks[i] = blocks[left - 1];
    }
    free(blocks);
    return fullest;
}

static pthread_barrier_t all_built;

static void *work(void *unused)
{
    for (int round = 0; round < 100; round++)
        demolish(build(2000));
    pthread_barrier_wait(&all_built);
    pthread_barrier_wait(&all_built);
    return unused;
}

static volatile char *block;
static void descend(long path);
static void left(long path) { descend(path); }
static void right(long path) { descend(path); }

static void descend(long path)
{
    if (path)
        (path & 1 ? left : right)(path >> 1);
    else
        block[8] = 1;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    long amount = atol(argv[2]), fullest;
    if (!strcmp(argv[1], "heap")) {
        struct node *list = build(amount);
        fullest = pss();
        demolish(list);
    } else if (!strcmp(argv[1], "churn")) {
        fullest = churn(amount);
    } else if (!strcmp(argv[1], "threads")) {
        pthread_t threads[amount];
        pthread_barrier_init(&all_built, NULL, amount + 1);
        for (long i = 0; i < amount; i++)
            pthread_create(&threads[i], NULL, work, NULL);
        pthread_barrier_wait(&all_built);
        fullest = pss();
        pthread_barrier_wait(&all_built);
        for (long i = 0; i < amount; i++)
            pthread_join(threads[i], NULL);
    } else {
        block = malloc(8);
        int distinct = !strcmp(argv[1], "errors");
        for (long i = 1; i <= amount; i++)
            descend(distinct ? i : 0);
        fullest = pss();
    }
    printf("%ld %ld\n", fullest, pss());
    return 0;
}
