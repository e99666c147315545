// Errors and leaks whose stacks Memcheck sees differently: in handlers, lambdas, threads, start-up
// code and string functions that it replaces, and in system calls that it has other names for.
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <string>
#include <sys/resource.h>
#include <sys/stat.h>
#include <thread>
#include <unistd.h>

#define APART __attribute__((noinline))

static void *volatile kept;
static volatile long sink;

template <class T = char> static T *freed()
{
    char *volatile text = (char *)calloc(1, 512);
    strcpy(text, "/some/longer/text");
    free(text);
    return (T *)text;
}

static void lose(void *block) { kept = block, kept = nullptr; }

__attribute__((constructor)) static void before_main() { lose(malloc(11)); }
__attribute__((destructor)) static void after_main() { lose(malloc(12)); }

APART void in_exit_handler()
{
    atexit([] { lose(malloc(13)); });
}

APART void in_signal_handler()
{
    signal(SIGUSR1, [](int) { sink = *freed<volatile char>(), lose(malloc(14)); });
    raise(SIGUSR1);
}

APART void in_thread()
{
    std::thread([] { lose(new int[5]), sink = *freed<volatile long>(); }).join();
}

APART void in_strstr() { sink = !strstr(freed(), "lo"); }
APART void in_strcasestr() { sink = !strcasestr(freed(), "LO"); }
APART void in_template() { sink = std::string(freed()).size(); }
APART void in_fopen() { sink = !fopen(freed(), "r"); }
APART void in_stat() { sink = stat("/", freed<struct stat>()); }
APART void in_getrlimit() { sink = getrlimit(RLIMIT_CORE, freed<rlimit>()); }
APART void in_vdso() { sink = clock_gettime(CLOCK_MONOTONIC, freed<timespec>()); }

APART void clear_stack()
{
    volatile char padding[8192];
    for (auto &each : padding)
        each = 0;
}

int main()
{
    for (auto step : {in_exit_handler, in_signal_handler, in_thread, in_strstr, in_strcasestr,
                      in_template, in_fopen, in_stat, in_getrlimit, in_vdso, clear_stack})
        step();
}
