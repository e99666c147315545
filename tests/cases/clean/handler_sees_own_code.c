// Signal handlers find the program's own pc and registers, can unwind, and can skip an instruction.
// @flags -D_GNU_SOURCE
#include "case.h"
#include <dlfcn.h>
#include <execinfo.h>
#include <signal.h>
#include <sys/time.h>
#include <ucontext.h>

__attribute__((visibility("hidden"))) extern char faulting[], after_faulting[];
static volatile long ticks, short_stacks;
static int depth_of_main;

#ifdef __aarch64__
static void skip(int number, siginfo_t *info, void *context)
{
    mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    require(number == SIGSEGV && info->si_addr == (void *)8 && machine->pc == (uintptr_t)faulting);
    require(machine->regs[16] == 11 && machine->regs[17] == 22);
    machine->regs[9] = 42;
    machine->pc = (uintptr_t)after_faulting;
}

__attribute__((noipa)) static long load(const long *from, const long *also)
{
    long value;
    __asm__ volatile("mov x16, #11\n"
                     "mov x17, #22\n"
                     "faulting: ldr x9, [%1]\n"
                     "after_faulting: ldr %0, [%2]\n"
                     "add %0, %0, x9\n"
                     "add %0, %0, x16\n"
                     "add %0, %0, x17"
                     : "=&r"(value)
                     : "r"(from), "r"(also)
                     : "x9", "x16", "x17");
    return value;
}
#else
static void skip(int number, siginfo_t *info, void *context)
{
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    require(number == SIGSEGV && info->si_addr == (void *)8);
    require(registers[REG_RIP] == (greg_t)faulting && registers[REG_RCX] == 11 && registers[REG_RDX] == 22);
    registers[REG_RAX] = 42;
    registers[REG_RIP] = (greg_t)after_faulting;
}

__attribute__((noipa)) static long load(const long *from, const long *also)
{
    long value, first = 11, second = 22;
    __asm__ volatile("faulting: mov (%3), %%rax\n"
                     "after_faulting: add (%4), %%rax\n"
                     "add %%rcx, %%rax\n"
                     "add %%rdx, %%rax"
                     : "=&a"(value), "+c"(first), "+d"(second)
                     : "r"(from), "r"(also)
                     : "cc");
    return value;
}
#endif

static void sample(int number)
{
    void *frames[64];
    short_stacks += backtrace(frames, 64) < depth_of_main + 2;
    ticks += number == SIGPROF;
}

int main(void)
{
    long *numbers = calloc(500, sizeof *numbers);
    struct sigaction action = {.sa_sigaction = skip, .sa_flags = SA_SIGINFO}, found;
    require(sigaction(SIGSEGV, &action, &found) == 0 && found.sa_handler == SIG_DFL);
    require(sigaction(SIGSEGV, NULL, &found) == 0 && found.sa_sigaction == skip);
    printf("%ld\n", load((long *)8, numbers));

    void *frames[64];
    depth_of_main = backtrace(frames, 64);
    signal(SIGPROF, sample);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    for (long round = 1; ticks < 100; round++) {
        for (int i = 0; i < 500; i++)
            opaque(numbers)[i] += i;
        require(numbers[499] == 499 * round);
    }
    signal(SIGPROF, SIG_IGN);
    printf("%ld short stacks\n", short_stacks);
    return 0;
}
