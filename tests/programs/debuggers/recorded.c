// Heap work for gdb's `record`, all of which it can also record without adidbg.
#include <stdlib.h>
#include <unistd.h>

struct node {
    struct node *next;
    long value;
};

struct node *kept;

static long sum(const struct node *node)
{
    long total = 0;
    for (; node; node = node->next)
        total += node->value;
    return total;
}

int main(void)
{
    struct node *head = malloc(sizeof *head); // first
    *head = (struct node){NULL, 1};
    head->next = malloc(sizeof *head);
    *head->next = (struct node){NULL, 2};
    kept = head->next; // keep
    char *large = malloc(300000);
    large[299999] = '\n';
    write(1, large + 299999, 1);
    free(large);
    long before = sum(head); // sum
    head->value = 7;         // change
    free(head->next);        // free
    head->next = NULL;       // unlink
    kept->value = before;    // stale
    head->value++;           // after
    kept->next = NULL;       // again
    return 0;                // end
}
