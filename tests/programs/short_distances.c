// Links its nodes by 32-bit distances. With an argument, it carves them all from one block.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { COUNT = 8 };

struct node {
    int32_t to_next;
    int value;
};

int main(int count, char **arguments)
{
    (void)arguments;
    struct node *arena = count > 1 ? malloc(COUNT * sizeof *arena) : NULL, *head = NULL;
    for (int i = 0; i < COUNT; i++) {
        struct node *node = arena ? &arena[i] : malloc(sizeof *node);
        *node = (struct node){head ? (intptr_t)head - (intptr_t)node : 0, i};
        head = node;
    }
    int sum = head->value;
    while (head->to_next) {
        head = (struct node *)((intptr_t)head + head->to_next);
        sum += head->value;
    }
    printf("%d\n", sum);
    return 0;
}
