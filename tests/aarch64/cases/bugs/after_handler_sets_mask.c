// The runtime keeps notes in the part of a context's sigset_t that the kernel does not use.
// @levels O2
#include "case.h"
#include <signal.h>
#include <ucontext.h>

static void on_signal(int number, siginfo_t *info, void *context)
{
    sigset_t mask;
    memset(&mask, 0xff, sizeof mask); // as a local variable may happen to be
    sigprocmask(SIG_BLOCK, NULL, &mask);
    sigaddset(&mask, SIGSEGV);
    ((ucontext_t *)context)->uc_sigmask = mask;
}

int main(void)
{
    sigaction(SIGUSR1, &(struct sigaction){.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO}, 0);
    raise(SIGUSR1);
    int *number = malloc(sizeof *number); // @allocated
    free(number);                         // @freed
    sink(*opaque(number));                // @error FMR
    return 0;
}
