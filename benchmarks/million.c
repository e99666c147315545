// Stops with a million live blocks, each holding two pointers, for benchmarks/commands.py.
#include <stdlib.h>

enum { BLOCKS = 1000000, CHURN = 40 };

struct node {
    struct node *next, *other;
    long value;
};

struct node *head, *middle, *stale;

__attribute__((noinline)) void ready(void) { __asm__ volatile(""); }

int main(void)
{
    struct node *early[CHURN];
    for (int i = 0; i < CHURN; i++)
        early[i] = calloc(1, sizeof *head);
    stale = early[0];
    for (int i = 0; i < CHURN; i++)
        free(early[i]);

    for (int i = 0; i < BLOCKS; i++) {
        struct node *node = calloc(1, sizeof *node);
        *node = (struct node){head, head ? head->next : stale, i};
        head = node;
        if (i == BLOCKS / 2)
            middle = node;
    }
    ready();
    return 0;
}
