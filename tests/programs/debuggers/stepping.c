// A correct program with loops, inlined calls and indirect calls to step through.
#include <stdlib.h>
#include <string.h>
struct node { struct node *next; int value; char tag[4]; int (*score)(struct node *); };

static inline int twice(struct node *n) { return n->value * 2; }

__attribute__((noinline)) static int score(struct node *n)
{
    int s = twice(n);
    if (n->next)
        s += n->next->value;
    n->tag[0] = s;
    return s;
}

__attribute__((noinline)) static struct node *push(struct node *head, int value)
{
    struct node *n = malloc(sizeof *n);
    n->next = head;
    n->value = value;
    n->score = score;
    memset(n->tag, 0, value % 4);
    return n;
}

__attribute__((noinline)) static int sum(int *values, int count)
{
    int total = 0;
    for (int i = 0; i < count; i++) {
        total += values[i]; // add
        values[i] = total;
    }
    return total;
}

int main(void)
{
    struct node *head = NULL;
    int *values = calloc(8, sizeof *values);
    for (int round = 0; round < 60; round++) {
        head = push(head, round); // top
        int i = round % 3;
        values[i] = head->score(head);
        values[i + 1] += head->value;
        head->value = sum(values, i + 1) & 255;
        if (head->next && head->value & 1) {
            struct node *old = head->next;
            head->next = old->next;
            free(old);
        }
    }
    return 0;
}
