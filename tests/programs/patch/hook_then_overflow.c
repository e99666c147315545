// Hooks one function, and then overflows a block in its neighbour.
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

__attribute__((noipa)) static int real(int *p) { return p[0] + p[1] * p[2] + p[3]; }
__attribute__((noipa)) static void store(int *p, int index) { p[index] = p[0] + p[1]; }

int main(void)
{
    void *volatile entry = real;
    mprotect((void *)((uintptr_t)entry & -4096), 4096, PROT_READ | PROT_WRITE | PROT_EXEC);
    memcpy(entry, "\xb8\x04\0\0\0\xc3", 6); // mov eax, 4; ret
    int *p = calloc(4, sizeof *p);
    store(p, real(p));
    free(p);
}
