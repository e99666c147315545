// A heap with something of everything, and a thread that is nearly always inside a check. Its
// argument says how it ends.
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct node {
    struct node *next;
    long value;
} *head, *gone;
char *large, *grown, *aligned, *many[5000];
volatile long sum;

static void *spin(void *start)
{
    for (struct node *node = start;; node = node->next ?: start)
        sum += node->value;
}

static void on_abort(int number) { _Exit(number); }

int main(int argc, char **argv)
{
    const char *ending = argc > 1 ? argv[1] : "";
    for (long value = 1; value <= 13; value++) { // one of each version
        struct node *node = malloc(sizeof *node);
        *node = (struct node){head, value};
        head = node;
    }
    large = strcpy(malloc(3 << 20), "large");
    grown = realloc(malloc(300000), 500000);
    strcpy(grown + 499990, "grown");
    aligned = strcpy(aligned_alloc(4096, 4096), "aligned");
    for (int i = 0; !strcmp(ending, "many") && i < 5000; i++)
        sprintf(many[i] = aligned_alloc(4096, 4096), "page %d", i);
    free(memset(malloc(100 << 20), 1, 1 << 20));
    *(volatile char *)malloc(40) = 0; // leaked

    pthread_t thread;
    if (*ending && !pthread_create(&thread, NULL, spin, head))
        while (!sum)
            ;
    if (!strcmp(ending, "quit"))
        raise(SIGQUIT);
    if (!strcmp(ending, "abort"))
        signal(SIGABRT, on_abort);
    gone = malloc(sizeof *gone);
    gone->next = (struct node *)8;
    free(gone);
    struct node *next = gone->next; // first error
    if (!strcmp(ending, "crash"))
        return next->value; // crash
    gone->value = 0; // second error
    puts("went on");
    return 0;
}
