// Looks, from a signal handler, at a register that is about to be overwritten and at a live one.
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <unistd.h>
#include <ucontext.h>

static void on_fault(int number, siginfo_t *info, void *context)
{
    const greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    printf("dead %s, live %s\n", registers[REG_R8] == 8 ? "kept" : "changed",
           registers[REG_R11] == 11 ? "kept" : "changed");
    fflush(stdout);
    _exit(0);
}

int main(void)
{
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, NULL);
    __asm__ volatile("mov $8, %%r8d; mov $11, %%r11d; incl (%0); xor %%r8d, %%r8d"
                     :
                     : "a"(0L)
                     : "r8", "r11", "cc");
}
