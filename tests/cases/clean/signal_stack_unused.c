// A freed alternate signal stack stays installed, but no signal is delivered on it.
#include "case.h"
#include <signal.h>

static volatile int handled;

static void on_signal(int number) { handled += number > 0; }

int main(void)
{
    stack_t stack = {.ss_sp = malloc(65536), .ss_size = 65536};
    require(!sigaltstack(&stack, NULL));
    struct sigaction on_stack = {.sa_handler = on_signal, .sa_flags = SA_ONSTACK};
    require(!sigaction(SIGUSR1, &on_stack, NULL) && signal(SIGUSR2, on_signal) != SIG_ERR);
    raise(SIGUSR1);
    free(stack.ss_sp);
    raise(SIGUSR2);
    require(!sigaltstack(&(stack_t){.ss_flags = SS_DISABLE}, NULL));
    raise(SIGUSR1);
    printf("%d\n", handled);
    return 0;
}
