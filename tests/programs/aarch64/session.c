// For a debugger: good accesses to step through, a blocked thread, and errors of several kinds.
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct node {
    struct node *next;
    long value;
};
struct node *head, *stale, *spare;
char text[64] = "more than sixteen bytes";
int ends[2];

static long sum(const struct node *node)
{
    long total = node->value; // first of sum
    total += node->next->value;
    return total;
}

static void *wait_for_input(void *buffer)
{
    return (void *)read(ends[0], buffer, 1); // read
}

int main(int argc, char **argv)
{
    head = calloc(1, sizeof *head);
    head->next = calloc(1, sizeof *head); // start
    head->value = 3;
    head->next->value = 4;
    __atomic_fetch_add(&head->value, 1, __ATOMIC_SEQ_CST);
    long total = sum(head);   // call
    spare = malloc(16);       // after call
    stale = head->next;
    free(head->next);         // free
    stale->value = total + 1; // write
    total += head->value;     // after write
    strcpy((char *)spare, text); // copy
    total += head->value;        // after copy
    if (argc > 1) {
        pthread_t thread;
        pipe(ends);
        pthread_create(&thread, NULL, wait_for_input, malloc(1));
        usleep(500000);
        if (!strcmp(argv[1], "abort"))
            abort();          // abort
        write(ends[1], "", 1); // wake
        pthread_join(thread, (void **)&total);
    }
    printf("total %ld\n", total);
}
