// Hooks a function in a writable segment, which takes no system call.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define WRITABLE __attribute__((noipa, section(".rwx, \"awx\" #")))

WRITABLE static int real(int *p) { return p[0] + p[1] * p[2] + p[3]; }
WRITABLE static int caller(int *p)
{
    p[1] = p[2] * p[3] + p[0] * p[1] % 7;
    return real(p) + 1;
}

int main(void)
{
    void *volatile entry = real;
    memcpy(entry, "\xb8\x2a\0\0\0\xc3", 6); // mov eax, 42; ret
    printf("%d\n", caller(calloc(4, sizeof(int))));
}
