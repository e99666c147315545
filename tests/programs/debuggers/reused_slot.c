// Ends with live, freed and large blocks, and a stale pointer to a slot that is in use again.
#include <stdlib.h>
int global;
int main(int argc, char **argv)
{
    char *old = malloc(200); // old
    free(old);
    char *heir;
    do
        heir = malloc(200), free(heir);
    while ((unsigned)(long)heir != (unsigned)(long)old);
    do
        heir = malloc(200);
    while ((unsigned)(long)heir != (unsigned)(long)old);
    char *live = malloc(10), *freed = malloc(1000), *large = malloc(1 << 22);
    free(freed);
    for (int i = argc > 1 ? atoi(argv[1]) : 0; i > 0; i--)
        live = malloc(10);
    live[1] = live[2] + live[3];
    return 0; // end
}
