// Makes 2^argv[1] distinct errors, one for each path through a binary recursion.
#include <stdlib.h>

static volatile char *block;

static void walk(int depth)
{
    if (!depth) {
        block[8] = 1;
        return;
    }
    walk(depth - 1);
    walk(depth - 1);
}

int main(int argc, char **argv)
{
    block = malloc(8);
    walk(argc > 1 ? atoi(argv[1]) : 0);
    return 0;
}
