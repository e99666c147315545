// All that touches memory is in a function that only a pointer leads to.
#include <stdlib.h>
#include <sys/syscall.h>

static void work(volatile long *block)
{
    long pid = SYS_getpid;
    __asm__ volatile("syscall" : "+a"(pid) : : "rcx", "r11", "memory");
    block[0] = pid;
}

static void (*volatile callback)(volatile long *) = work;

int main(void)
{
    long *block = malloc(sizeof *block);
    callback(block);
#ifdef ALSO_IN_MAIN
    ++*(volatile long *)block;
#endif
    free(block);
    return 0;
}
