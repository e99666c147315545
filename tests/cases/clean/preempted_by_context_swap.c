// A timer's handler switches between two tasks by exchanging the registers in its context.
// @flags -D_GNU_SOURCE
#include "case.h"
#include <signal.h>
#include <sys/time.h>
#include <ucontext.h>

enum { STACK_SIZE = 64 * 1024, CELLS = 50 };

#ifdef __aarch64__
enum { FIRST_ARGUMENT = 0, STACK = 31, PC = 32, FLAGS = 33, RETURN_ADDRESS_SIZE = 0 };
#define REGISTERS regs
#else
enum { FIRST_ARGUMENT = REG_RDI, STACK = REG_RSP, PC = REG_RIP, FLAGS = REG_EFL };
enum { RETURN_ADDRESS_SIZE = 8 };
#define REGISTERS gregs
#endif

static gregset_t other;
static volatile long switches;
static long *cells[2];

__attribute__((target("general-regs-only"))) static void count(long task)
{
    for (long round = 1; task || switches < 300; round++) {
        for (long i = 0; i < CELLS; i++)
            opaque(cells[task])[i] += i + task;
        require(cells[task][CELLS - 1] == round * (CELLS - 1 + task));
    }
}

static void on_tick(int number, siginfo_t *info, void *context)
{
    greg_t *registers = opaque((greg_t *)((ucontext_t *)context)->uc_mcontext.REGISTERS);
    for (int i = 0; i <= FLAGS && (switches < 300 || switches % 2); i++) {
        greg_t kept = registers[i];
        registers[i] = other[i];
        other[i] = kept;
    }
    switches += switches < 300;
}

int main(void)
{
    for (int task = 0; task < 2; task++)
        cells[task] = calloc(CELLS, sizeof(long));
    other[PC] = (greg_t)count;
    other[FIRST_ARGUMENT] = 1;
    other[STACK] = (greg_t)malloc(STACK_SIZE) + STACK_SIZE - RETURN_ADDRESS_SIZE;
    sigaction(SIGALRM, &(struct sigaction){.sa_sigaction = on_tick, .sa_flags = SA_SIGINFO}, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    count(0);
    puts("both tasks kept count");
    return 0;
}
