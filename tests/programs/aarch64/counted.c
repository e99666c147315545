// Makes one access between two marks, through an untagged pointer and then through a tagged one.
#include <stdlib.h>

static char untagged[8192];

static __attribute__((noinline)) void access(char *pointer)
{
    __asm__ volatile(".arch armv8-a+sve\n ptrue p0.b\n mov x0, %0\n"
                     "before: nop\n" ACCESS "\nafter: nop"
                     :
                     : "r"(pointer)
                     : "x0", "x1", "x2", "v0", "memory");
}

int main(void)
{
    char *tagged = calloc(1, sizeof untagged);
    access(untagged);
    access(tagged);
}
