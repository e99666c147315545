// Dies of SIGSEGV: `crashes HANDLER TARGET` sets a handler, then calls through a bad pointer.
#include <signal.h>
#include <unistd.h>

#include "case.h"

static char data[64];
static const char constant[64] = "not code";
static struct sigaction previous;

static void returns(int number) { require(write(1, "handled\n", 8) == 8 && number == SIGSEGV); }

static void raises(int number)
{
    returns(number);
    raise(number);
}

static void resets(int number)
{
    signal(number, SIG_DFL);
    raises(number);
}

static void restores(int number)
{
    struct sigaction now;
    require(!sigaction(number, &previous, &now) && now.sa_handler == SIG_DFL);
    require(now.sa_flags & SA_RESETHAND && !(now.sa_flags & SA_SIGINFO));
    returns(number);
}

static const struct {
    const char *name;
    struct sigaction action;
} HANDLERS[] = {
    {.name = "one-shot", .action = {.sa_handler = returns, .sa_flags = SA_RESETHAND}},
    {.name = "raises", .action = {.sa_handler = raises, .sa_flags = SA_RESETHAND}},
    {.name = "nested", .action = {.sa_handler = raises, .sa_flags = SA_RESETHAND | SA_NODEFER}},
    {.name = "resets", .action = {.sa_handler = resets}},
    {.name = "restores", .action = {.sa_handler = restores, .sa_flags = SA_RESETHAND}},
};

static const void *target_named(const char *name)
{
    if (!strcmp(name, "data"))
        return data;
    if (!strcmp(name, "constant"))
        return constant;
    if (!strcmp(name, "heap"))
        return calloc(1, 64);
    return (const void *)strtoul(name, NULL, 0);
}

static NOINLINE void finish(void (*callback)(void))
{
    opaque(callback)(); // call
    sink(0);
}

int main(int argc, char **argv)
{
    require(argc == 3);
    for (size_t i = 0; i < sizeof HANDLERS / sizeof *HANDLERS; i++)
        if (!strcmp(argv[1], HANDLERS[i].name))
            require(!sigaction(SIGSEGV, &HANDLERS[i].action, &previous));
    finish(target_named(argv[2]));
    return 0;
}
