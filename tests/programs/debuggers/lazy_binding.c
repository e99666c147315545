// Overflows a block after lazy binding and a failed dlopen.
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

// `relay` has no unwind table, and leaves the address of a string where a guess takes it for a pc.
void relay(const char *text);
__asm__(".text; .globl relay; relay: push %rdi; call puts@PLT; pop %rdi; ret");

int main(void)
{
    char *block = malloc(3);
    relay("intact");
    dlopen("/no/such/library.so", RTLD_NOW);
    block[3] = 1;
    return 0;
}
