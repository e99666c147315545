// Makes a known number of bad accesses, for a checker to catch as many as it can.
//   probes stale BLOCKS REPLACEMENTS     writes through pointers freed before the replacements
//   probes overflow BLOCKS DISTANCE      reads this far past the ends of blocks in a churned heap
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { PROBES = 2000, BLOCK_SIZE = 64, FIELD = 40, MIXING_ROUNDS = 20 };

static char **blocks;
static unsigned long block_count, state = 1;

static unsigned long any_block(void)
{
    state = state * 6364136223846793005 + 1442695040888963407;
    return (state >> 33) % block_count;
}

// Gives the pointer that is now stale.
static char *replace_one(void)
{
    unsigned long which = any_block();
    char *volatile old = blocks[which];
    free(old);
    blocks[which] = malloc(BLOCK_SIZE);
    return old;
}

int main(int argc, char **argv)
{
    if (argc != 4)
        return 2;
    block_count = atol(argv[2]);
    long amount = atol(argv[3]);
    blocks = calloc(block_count, sizeof *blocks);
    for (unsigned long i = 0; i < block_count; i++)
        blocks[i] = malloc(BLOCK_SIZE);

    if (!strcmp(argv[1], "stale")) {
        static volatile char *stale[PROBES];
        for (int i = 0; i < PROBES; i++)
            stale[i] = replace_one();
        while (amount--)
            replace_one();
        for (int i = 0; i < PROBES; i++)
            stale[i][FIELD] = 1;
    } else {
        for (unsigned long i = 0; i < MIXING_ROUNDS * block_count; i++)
            replace_one();
        static volatile char kept; // Memcheck drops a load whose value is not used
        for (int i = 0; i < PROBES; i++)
            kept += blocks[any_block()][BLOCK_SIZE + amount];
    }
    printf("%d probes\n", PROBES);
    return 0;
}
