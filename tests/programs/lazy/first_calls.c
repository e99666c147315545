// first_calls STEP...: enters functions for the first time, under the conditions that earlier steps
// have made. It exits with status 3 if one gives a wrong result, and 77 if a step is not permitted.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include "../../cases/case.h"
#include "../../cases/filter.h"
#include "many_functions.h"

#define IS(word) !strcmp(*step, word)
#define THREADS 6
#define SET_MDWE 65

static long *block;
static int unused; // the first function that has not been called
static pthread_barrier_t barrier;

static void say(const char *line) { require(write(1, line, strlen(line)) > 0); }

static void await_input(void)
{
    char byte;
    say("paused\n");
    require(read(0, &byte, 1) == 1);
}

static void call(int number) { require(functions[number](block, 2) == number % 8 * 2 + number); }

static void call_new(int count)
{
    while (count--)
        call(__atomic_fetch_add(&unused, 1, __ATOMIC_RELAXED) % FUNCTIONS);
}

NOINLINE static long read_freed(const long *freed)
{
    return freed[1]; // the error
}

static void make_error(void)
{
    long *freed = opaque((long *)malloc(16));
    free(opaque(freed));
    sink(read_freed(freed));
}

NOINLINE static void fill(long *leaked) { *leaked = 1; }

static void leak(void) { fill(malloc(24)); }

// The threads arrive at different moments, and so meet each entry in each of its states.
static void *race(void *unneeded)
{
    for (int number = 0; number < FUNCTIONS; number++) {
        pthread_barrier_wait(&barrier);
        for (int i = 0; i < 200; i++)
            call(number);
    }
    return NULL;
}

static void run_threads(void *(*function)(void *))
{
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (int i = 0; i < THREADS; i++)
        require(!pthread_create(threads + i, NULL, function, NULL));
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
}

static void on_tick(int number)
{
    void *frames[32];
    int saved = errno;
    require(backtrace(frames, 32) > 2);
    call_new(1);
    errno = saved;
}

static void start_timers(void)
{
    void *frame;
    backtrace(&frame, 1); // which loads the unwinder
    struct sigaction action = {.sa_handler = on_tick, .sa_flags = SA_RESTART};
    sigfillset(&action.sa_mask);
    sigaction(SIGALRM, &action, NULL);
    sigaction(SIGPROF, &action, NULL);
    struct itimerval often = {{0, 1000}, {0, 1000}};
    setitimer(ITIMER_REAL, &often, NULL);
    setitimer(ITIMER_PROF, &often, NULL);
}

static void await(pid_t child)
{
    int status;
    require(waitpid(child, &status, 0) == child && status == 0);
}

// Each child has other functions patched than its parent, and so changes the patch under it.
static void *fork_often(void *unneeded)
{
    for (int i = 0; i < 4; i++) {
        pid_t child = i % 2 ? vfork() : fork();
        if (!child) {
            call_new(5);
            _exit(0);
        }
        call_new(2);
        await(child);
    }
    return NULL;
}

static void on_trapped_call(int number, siginfo_t *info, void *context)
{
    call_new(2);
    ((ucontext_t *)context)->uc_mcontext.gregs[REG_RAX] = -EPERM;
}

static void fork_into_trap(void)
{
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = on_trapped_call, .sa_flags = SA_SIGINFO},
              NULL);
    require(!install_filter(SECCOMP_RET_ALLOW, RULE(clone, SECCOMP_RET_TRAP)));
    require(fork() == -1 && errno == EPERM);
}

void call_on_stack(void (*function)(void), char *top);
__asm__(".text; call_on_stack: .cfi_startproc; push %rbp; .cfi_def_cfa_offset 16;"
        ".cfi_offset %rbp, -16; mov %rsp, %rbp; .cfi_def_cfa_register %rbp;"
        "mov %rsi, %rsp; call *%rdi; leave; .cfi_def_cfa %rsp, 8; ret; .cfi_endproc");

static void call_four(void) { call_new(4); }

// It has a guard page below it.
static void call_on_small_stack(size_t size)
{
    char *pages = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mprotect(pages, 4096, PROT_NONE));
    call_on_stack(call_four, pages + 4096 + size);
}

static void load_often(const char *path)
{
    for (int round = 0; round < 24; round++) {
        void *library = dlopen(path, RTLD_NOW);
        require(library);
        long (*call_in_plugin)(int, const long *) = dlsym(library, "call_in_plugin");
        for (int number = round; number < FUNCTIONS; number += 64)
            require(call_in_plugin(number, block) == number % 8 * 2 + number);
        if (round == 23)
            call_in_plugin(101, block + 4);
        dlclose(library);
        if (round % 3 == 0) // so that it comes back at another address
            mmap((void *)((long)call_in_plugin & -4096), 4096, 0, MAP_PRIVATE | MAP_ANONYMOUS, -1,
                 0);
    }
}

extern char _init[], etext[];
#define CODE ((char *)((long)_init & -4096))
#define CODE_SIZE (etext - CODE)

// It has edits well past its first bytes.
NOINLINE static long read_late(const long *at)
{
    for (int i = 0; i < 2; i++)
        sink(getpid() + getppid() + getuid());
    return *at;
}

// As for huge pages. A function is first entered between the copy and the move.
static void remap_code(void)
{
    char *copy = mmap(NULL, CODE_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(copy, CODE, CODE_SIZE);
    read_late(block);
    require(!mprotect(copy, CODE_SIZE, PROT_READ | PROT_EXEC));
    require(mremap(copy, CODE_SIZE, CODE_SIZE, MREMAP_MAYMOVE | MREMAP_FIXED, CODE) == CODE);
    read_late(block + 8);
}

static void discard_code(void)
{
    static char data[4096] __attribute__((aligned(4096))) = {1};
    data[0] = 2;
    require(!madvise(CODE, CODE_SIZE, MADV_DONTNEED) && !madvise(data, 4096, MADV_DONTNEED));
    require(*opaque(data) == 1);
    read_late(block + 8);
}

static int add_seven(int number) { return number + 7; }

static void run_copy(void)
{
    int any = PROT_READ | PROT_WRITE | PROT_EXEC;
    int (*copy)(int) = mmap(NULL, 4096, any, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(copy, opaque((void *)add_seven), 64);
    require(copy(1) == 8);
}

static void say_free_addresses(void)
{
    char line[32];
    int count = 0;
    while (mmap(NULL, 16 << 20, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED)
        count++;
    sprintf(line, "%d MiB\n", 16 * count);
    say(line);
}

int main(int argc, char **argv)
{
    block = malloc(8 * sizeof *block);
    for (int i = 0; i < 8; i++)
        block[i] = i;
    for (char **step = argv + 1; *step; step++) {
        if (IS("calls"))
            call_new(8);
        else if (IS("error"))
            make_error();
        else if (IS("pause"))
            await_input();
        else if (IS("threads"))
            run_threads(race);
        else if (IS("timers"))
            start_timers();
        else if (IS("forks"))
            run_threads(fork_often);
        else if (IS("trapped-fork"))
            fork_into_trap();
        else if (IS("small-stack"))
            call_on_small_stack(atoi(*++step));
        else if (IS("plugin"))
            load_often(*++step);
        else if (IS("remap"))
            remap_code();
        else if (IS("discard"))
            discard_code();
        else if (IS("writable"))
            require(!mprotect(CODE, 1, PROT_READ | PROT_WRITE | PROT_EXEC));
        else if (IS("copy"))
            run_copy();
        else if (IS("open"))
            require(dlopen(*++step, RTLD_NOW));
        else if (IS("address-limit"))
            require(!setrlimit(RLIMIT_AS, &(struct rlimit){512 << 20, 512 << 20}));
        else if (IS("free-addresses"))
            say_free_addresses();
        else if (IS("leak"))
            leak();
        else if (IS("unlink"))
            require(!unlink(argv[0]));
        else if (IS("exec"))
            execv(argv[0], step);
        else if (IS("daemon") && fork())
            _exit(0);
        else if (IS("file-for-stderr"))
            require(!close(2) && creat(*++step, 0600) == 2);
        else if (IS("descriptors") && !setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16}))
            while (open("/dev/null", O_RDONLY | O_CLOEXEC) >= 0)
                ;
        else if (IS("data-limit"))
            require(!setrlimit(RLIMIT_DATA, &(struct rlimit){4096, 4096 << 14}));
        else if (IS("filter"))
            require(!install_filter(SECCOMP_RET_KILL_PROCESS, ALLOW(exit_group), ALLOW(write)));
        else if ((IS("chroot") && chroot("/usr/share")) || (IS("user") && setuid(65534)) ||
                 (IS("mdwe") && prctl(SET_MDWE, 1, 0, 0, 0)))
            return 77;
    }
    say("done\n");
    _exit(0);
}
