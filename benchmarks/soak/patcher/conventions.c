// Keeps more values than there are registers across calls of every kind, whose callees access the
// heap. CONVENTION is an attribute. With LIBRARY, this is the shared library that it also calls.
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>

#define CALLED __attribute__((noinline)) CONVENTION
typedef CONVENTION void callee(long *);

#ifdef LIBRARY

__thread long calls;

// gcc 12 miscompiles thread-local variables under the other conventions.
void with_thread_local(long *cells) { cells[1] += cells[0] * cells[2] + calls++; }

CALLED void in_library(long *cells) { cells[1] += cells[0]; }

CALLED void through_library(long *cells, callee *onward)
{
    cells[2] ^= cells[3];
    onward(cells);
    cells[3] += cells[4];
}

#else

void with_thread_local(long *cells);
callee in_library;
CONVENTION void through_library(long *cells, callee *onward);

CALLED static void leaf(long *cells) { cells[0] += cells[5]; }

CALLED static void middle(long *cells)
{
    cells[6] += cells[1];
    leaf(cells);
    cells[7] ^= cells[0];
}

CALLED static void tail(long *cells)
{
    cells[8] -= cells[2];
    leaf(cells);
}

CALLED static void red_zone(long *cells)
{
    volatile long locals[15];
    for (int i = 0; i < 15; i++)
        locals[i] = cells[i % 12];
    for (int i = 0; i < 15; i++)
        cells[i % 12] += locals[14 - i];
}

CALLED static void dispatch(long *cells)
{
    static void *const labels[] = {&&add, &&exchange, &&end};
    int next = 0;
add:
    cells[9] += cells[10];
    goto *labels[++next];
exchange:
    cells[10] ^= cells[11];
    goto *labels[cells[10] & 1 && next < 2 ? 0 : 2];
end:;
}

static callee *volatile pointer = middle;

#define EACH(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11)
#define LOAD(n) long kept##n = cells[n];
#define MIX(n) sum = sum * 31 + (kept##n ^ cells[11 - n]);
#define ACROSS(name, call)                                                                         \
    __attribute__((noinline)) static long across_##name(long *cells)                               \
    {                                                                                              \
        unsigned long sum = 0;                                                                     \
        EACH(LOAD)                                                                                 \
        call;                                                                                      \
        EACH(MIX)                                                                                  \
        return sum;                                                                                \
    }
#define CALLS(X)                                                                                   \
    X(leaf, leaf(cells))                                                                           \
    X(middle, middle(cells))                                                                       \
    X(tail, tail(cells))                                                                           \
    X(red_zone, red_zone(cells))                                                                   \
    X(dispatch, dispatch(cells))                                                                   \
    X(pointer, pointer(cells))                                                                     \
    X(library, in_library(cells))                                                                  \
    X(thread_local, with_thread_local(cells))                                                      \
    X(callback, through_library(cells, leaf))
CALLS(ACROSS)

static jmp_buf escape;

__attribute__((noinline)) static void leave(long *cells) { longjmp(escape, cells[0] % 5 + 9); }

// A nested function gets its parent's frame in r10.
__attribute__((noinline)) static long with_static_chain(long *cells)
{
    long total = cells[0];
#ifndef __clang__
    __attribute__((noinline)) void add(int index) { total += cells[index]; }
    for (int i = 0; i < 12; i++)
        add(cells[i] & 7);
#endif
    return total;
}

int main(void)
{
    long *cells = malloc(12 * sizeof *cells);
    for (int i = 0; i < 12; i++)
        cells[i] = i * i + 3;
#define PRINT(name, call) printf(#name " %ld\n", across_##name(cells));
    CALLS(PRINT)
    printf("chain %ld\n", with_static_chain(cells));
    if (!setjmp(escape))
        leave(cells);
    printf("escaped %ld\n", cells[3]);
    free(cells);
}

#endif
