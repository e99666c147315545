// Has a call to step into, over and out of, with bad accesses on the way.
#include <stdlib.h>
#include <string.h>
static int poke(char *block, int at)
{
    block[0] = strlen(block); // entered
    block[at] = 1; // poked
    return at; // returns
}
int main(void)
{
    char *block = calloc(1, 8);
    for (int i = 0; i < 8; i++) block[i] = 0; // start
    poke(block, 7);
    poke(block, 8);
    return block[9]; // last
} // end
