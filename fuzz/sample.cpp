// A little of everything that the readers know: inlining, a table, a landing pad, types, an error.
#include <stdlib.h>

struct Node {
    Node *next;
    long values[3];
    struct { void *grid[2][2]; } inner;
    virtual ~Node() { free(next); }
};
Node *kept;

static inline long pick(Node *node, int how)
{
    switch (how) {
    case 0: return node->values[0];
    case 1: return node->values[1] + 1;
    case 2: return node->values[2] * 3;
    case 3: return rand();
    case 4: return node->next->values[0];
    default: throw how;
    }
}

int main(int count, char **)
{
    Node local{};
    kept = new Node{};
    Node *volatile stale = new Node{};
    kept->next = (Node *)malloc(8);
    kept->inner.grid[1][0] = stale;
    *(volatile char *)malloc(40) = 0; // a leak
    delete stale;
    return pick(stale, count) + pick(&local, count + 1);
}
