// Calls each function of shapes.S. `freed` gives them a freed block; `trace` single-steps them
// and prints each state that a signal handler sees.
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define SHAPES(X)                                                                                  \
    X(flags_across_access) X(every_register_live) X(whole_red_zone) X(private_convention)          \
    X(short_blocks) X(skipped_lock) X(table_in_text) X(computed_jump) X(calls_back_to_back)        \
    X(string_instructions) X(syscall_after_label) X(red_zone_by_index) X(cold_case)                \
    X(tail_called_leaf) X(indirect_convention) X(red_zone_after_calls) X(red_zone_by_copy)        \
    X(partial_writes) X(spills_across_branches) X(checks_between_exits) X(marks_between_exits)
#define DECLARE(name) long name(long *);
SHAPES(DECLARE)

enum { TRAP_FLAG = 0x100 };
static struct state {
    long pc, depth, r10, r11, rsi;
} states[4096];
static int count;
static long *block, entry_sp;

static long portable(long value)
{
    return labs(value - (long)block) <= 64 ? value - (long)block : value;
}

static void on_trap(int number, siginfo_t *info, void *context)
{
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    long pc = registers[REG_RIP] - (long)flags_across_access;
    if (pc < 0 || pc >= (char *)string_instructions - (char *)flags_across_access)
        return;
    if (!entry_sp) {
        entry_sp = registers[REG_RSP];
        // What the caller left in them differs from run to run.
        registers[REG_R10] = registers[REG_R11] = registers[REG_RSI] = 0;
    }
    struct state now = {pc, entry_sp - registers[REG_RSP], portable(registers[REG_R10]),
                        portable(registers[REG_R11]), portable(registers[REG_RSI])};
    if (count < 4096 && (!count || memcmp(&now, &states[count - 1], sizeof now)))
        states[count++] = now;
}

static void set_trap_flag(long flag)
{
    __asm__ volatile("lea -128(%%rsp), %%rsp; pushfq; andq %1, (%%rsp); or %0, (%%rsp); popfq;"
                     "lea 128(%%rsp), %%rsp" ::"r"(flag), "i"(~TRAP_FLAG) : "cc", "memory");
}

static void try(const char *name, long (*shape)(long *), const char *mode)
{
    block = malloc(64);
    for (int i = 0; i < 8; i++)
        block[i] = 3 * i + 1;
    if (!strcmp(mode, "freed"))
        free(block);
    count = entry_sp = 0;
    set_trap_flag(strcmp(mode, "trace") ? 0 : TRAP_FLAG);
    long result = shape(block);
    set_trap_flag(0);
    printf("%s %ld\n", name, result);
    for (struct state *s = states; s < states + count; s++)
        printf("  at %ld depth %ld: %ld %ld %ld\n", s->pc, s->depth, s->r10, s->r11, s->rsi);
}

int main(int argc, char **argv)
{
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO}, NULL);
#define TRY(name) try(#name, name, argc > 1 ? argv[1] : "");
    SHAPES(TRY)
}
