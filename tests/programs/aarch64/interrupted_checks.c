// A fast timer interrupts checks, their slow path and hooked system calls at every instruction. The
// handler must see the program's own pc and registers, and no access or call may happen twice.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdint.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>
#include <unwind.h>

#include "case.h"

enum { SIGNALS_WANTED = 1200, MARK = 0x1234 };
extern const char loop_start[] __attribute__((visibility("hidden")));
extern const char loop_end[] __attribute__((visibility("hidden")));
static volatile long signals, in_loop;
static int reached_main;

int main(void);

static _Unwind_Reason_Code visit(struct _Unwind_Context *frame, void *unused)
{
    reached_main |= _Unwind_GetRegionStart(frame) == (uintptr_t)main;
    return _URC_NO_REASON;
}

static void on_timer(int number, siginfo_t *info, void *context)
{
    const mcontext_t *machine = &((ucontext_t *)context)->uc_mcontext;
    if (machine->pc >= (uintptr_t)loop_start && machine->pc < (uintptr_t)loop_end) {
        require(machine->regs[16] == MARK && machine->regs[17] == MARK + 1);
        require(machine->sp == machine->regs[15] && machine->regs[30] == machine->regs[14]);
        in_loop++;
    }
    reached_main = 0;
    _Unwind_Backtrace(visit, NULL);
    require(reached_main);
    signals++;
}

// A leaf, whose return address stays in x30. The last load is past its block, as a scan's may be,
// and so takes the slow path.
void spin(long *counter, char *short_block, int events, const uint64_t *one);
__asm__(".type spin, %function; spin: .cfi_startproc\n"
        "mov x9, x0; mov x10, x1; mov x11, x2; mov x1, x3; mov x2, #8; mov x8, #64\n"
        "mov x16, #0x1234; add x17, x16, #1; mov x15, sp; mov x14, x30; mov x12, #100\n"
        "loop_start: ldr x13, [x9]; add x13, x13, #1; str x13, [x9], #8; sub x9, x9, #8\n"
        "subs x12, x12, #1; ldr x13, [x10]; mov x0, x11; svc #0; b.ne loop_start\n"
        "loop_end: ret; .cfi_endproc; .size spin, . - spin");

int main(void)
{
    long *counter = calloc(1, sizeof *counter), rounds = 0;
    char *short_block = calloc(1, 3);
    uint64_t one = 1, written;
    int events = eventfd(0, 0);
    _Unwind_Backtrace(visit, NULL);
    sigaction(SIGALRM, &(struct sigaction){.sa_sigaction = on_timer, .sa_flags = SA_SIGINFO}, NULL);
    struct itimerval soon = {.it_value.tv_usec = 50};
    for (long last = -1; signals < SIGNALS_WANTED; rounds++) {
        if (last != signals)
            last = signals, setitimer(ITIMER_REAL, &soon, NULL);
        spin(counter, short_block, events, &one);
    }
    require(read(events, &written, sizeof written) == sizeof written);
    require(*counter == 100 * rounds && written == 100 * rounds && in_loop);
    puts("done");
}
