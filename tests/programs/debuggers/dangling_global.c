// Grows its heap in rounds, and leaves one global pointing to a freed block.
#include <stdlib.h>
char *cache, *kept[3];
void ready(void) {}
void tidy(void) { free(cache); cache = NULL; }
void sloppy(int round) { free(kept[round]); if (round != 1) kept[round] = NULL; }
int main(void)
{
    for (int round = 0; round < 3; round++) {
        cache = malloc(8);
        kept[round] = malloc(100);
        ready();
        tidy();
    }
    for (int round = 0; round < 3; round++)
        sloppy(round);
}
