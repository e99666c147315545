// Makes blocks by stacks that differ only in a few frames, each several times over, and then
// overflows the last block of each. A block's size is the number whose bits choose its stack.
#include <stdlib.h>

#define KEPT __attribute__((noipa))
enum { BITS = 6, STACKS = 1 << BITS };

static volatile char *blocks[STACKS];
static volatile int after_call;

static void descend(int number, int bit);
static KEPT void zero(int number, int bit) { descend(number, bit), after_call = 0; }

static KEPT void one(int number, int bit)
{
    volatile char room[FRAME];
    descend(number, bit);
    room[0] = after_call;
}

static KEPT void descend(int number, int bit)
{
    if (bit == BITS)
        blocks[number] = malloc(number);
    else
        (number >> bit & 1 ? one : zero)(number, bit + 1);
    after_call = 2;
}

// Each has a stack of its own, so that it is an error of its own.
static KEPT void overflow_from(int number, int bit)
{
    if (bit == BITS) {
        blocks[number][number] = 1;
        return;
    }
    overflow_from(number, bit + 1);
    overflow_from(number | 1 << bit, bit + 1);
    after_call = 3;
}

int main(void)
{
    for (int turn = 0; turn < 200 * STACKS; turn++)
        descend(turn * 5 % STACKS, 0);
    overflow_from(0, 0);
}
