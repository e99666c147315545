// With -DLIBRARY, code under BTI. Otherwise, a program that calls it rightly or wrongly.
#include <stdio.h>
#include <stdlib.h>

long first(const long *cells);
long call(long (*function)(const long *), const long *cells);
void *not_a_target(void);

#ifdef LIBRARY
long first(const long *cells) { return *cells; } // read
long call(long (*function)(const long *), const long *cells) { return function(cells) + 1; }

void *not_a_target(void)
{
    void *place;
    __asm__("adr %0, 1f\n b 2f\n 1: ldr x0, [x0]\n ret\n 2:" : "=r"(place));
    return place;
}
#else
int main(int argc, char **argv)
{
    long *cells = calloc(2, sizeof *cells);
    printf("%ld\n", call(argc > 1 ? not_a_target() : first, cells));
    free(cells);
    call(first, cells);
    return 0;
}
#endif
