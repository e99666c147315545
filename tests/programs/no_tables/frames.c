// Uses a freed block from the bottom of a chain of calls, each with another shape of frame.
#include <alloca.h>
#include <stdio.h>
#include <stdlib.h>

#define APART __attribute__((noinline, used))

static volatile int sink;

APART static void touch(volatile int *block) { sink = block[1]; }

__attribute__((cold)) APART static void rarely(int *block)
{
    touch(block);
    sink++;
}

APART static void with_cold_part(int *block, int kind)
{
    volatile char buffer[40] = {0};
    if (kind == 3) {
        rarely(block);
        puts("cold");
    }
    sink += buffer[kind];
}

APART static void with_alloca(int *block, int kind)
{
    volatile char *buffer = (char *)alloca(kind * 100);
    buffer[0] = kind;
    with_cold_part(block, buffer[0]);
    sink += buffer[0];
}

APART static void with_large_frame(int *block, int kind)
{
    volatile char buffer[70000];
    buffer[kind] = kind;
    with_alloca(block, buffer[kind]);
    sink += buffer[kind];
}

#ifdef SWITCH
APART static void with_switch(int *block, int kind)
{
    switch (kind) {
    case 0: puts("none"); break;
    case 1: sink *= 3; break;
    case 2: sink -= block[0]; break;
    case 3: with_large_frame(block, kind); break;
    case 4: sink ^= block[2]; break;
    case 5: putchar('5'); break;
    }
    sink++;
}
#else
#define with_switch with_large_frame
#endif

#ifdef __cplusplus
extern "C"
#endif
APART void use_freed(int kind)
{
    int *volatile block = (int *)malloc(16);
    free(block);
    with_switch(block, kind);
    sink++;
}

#ifndef LIBRARY
int main(int count, char **arguments)
{
    (void)arguments;
    use_freed(count + 2);
    return 0;
}
#endif
