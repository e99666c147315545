// An overflow in a called function, an overflow by strcpy, and a double free.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

__attribute__((noinline, weak)) void poke(int *cells, int index)
{
    int value = index * 3;
    cells[index] = value; // overflow
    puts("poked"); // after overflow
}

void unused(void) {}

int main(int argc, char **argv)
{
    int *volatile cells = calloc(5, sizeof(int));
    for (int round = 0; round < 2 + argc; round++)
        poke(cells, 4 + argc); // poke
    char *volatile name = malloc(4);
    strcpy(name, argv[0]); // copy
    free(cells); // after copy
    free(cells); // again
    puts("done"); // after again
    return 0;
}
