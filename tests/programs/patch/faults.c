// Loads that fault, and a handler that goes on where a register which seemed dead is needed.
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <ucontext.h>

enum { LOAD_SIZE = 3 };
static void *volatile recovery;

static void on_fault(int number, siginfo_t *info, void *context)
{
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    registers[REG_RIP] = recovery ? (greg_t)recovery : registers[REG_RIP] + LOAD_SIZE;
}

__attribute__((noipa)) static long load_or_skip(long *place)
{
    long value = 17;
    __asm__ volatile("mov (%1), %0" : "+a"(value) : "D"(place));
    return value;
}

__attribute__((noipa)) static long load_or_recover(long *place)
{
    long status;
    __asm__ volatile("lea 1f(%%rip), %0; mov %0, %1; mov $14, %0;"
                     "mov (%2), %%rdx; xor %0, %0; 1:"
                     : "=&a"(status), "=m"(recovery)
                     : "D"(place)
                     : "rdx", "cc");
    return status;
}

int main(void)
{
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, NULL);
    printf("%ld\n", load_or_skip(NULL));
    printf("%ld\n", load_or_recover(NULL));
}
