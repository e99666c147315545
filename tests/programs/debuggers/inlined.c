#include <stdio.h>
#include <stdlib.h>
volatile int sink;
static inline __attribute__((always_inline)) void inner(int n) {
    __asm__ volatile(".globl marker\nmarker: nop" : : "r"(n));
}
static inline __attribute__((always_inline)) void middle(int n) {
    inner(n + 1);
    sink = n;
}
__attribute__((cold, noinline)) void complain(int n) { fprintf(stderr, "%d", n); }
__attribute__((noinline)) int outer(int n) {
    middle(n);
    if (n > 100) {
        complain(n);
        abort();
    }
    for (int i = 0; i < n; i++) sink += i * sink;
    return sink;
}
int unused(int n) { return n * sink; }
int main(int argc, char **argv) { return outer(argc) + 1; }
