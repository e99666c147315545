// The handler runs with the mask that sigsuspend was given, which has SIGSEGV.
#include "case.h"
#include <signal.h>

static int *counter;

static void on_alarm(int number)
{
    sink(*counter); // @error FMR
}

int main(void)
{
    counter = malloc(sizeof *counter); // @allocated
    free(counter);                     // @freed
    signal(SIGALRM, on_alarm);
    sigset_t mask;
    sigfillset(&mask);
    sigprocmask(SIG_BLOCK, &mask, NULL);
    raise(SIGALRM);
    sigdelset(&mask, SIGALRM);
    sigsuspend(&mask);
    return 0;
}
