// confined RESTRICTION... ACTION: takes things away from itself, and then acts.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../cases/case.h"
#include "../cases/filter.h"

#define IS(word) !strcmp(*argument, word)

static void make_error(void)
{
    volatile char *freed = opaque((char *)malloc(10));
    free(opaque((char *)freed));
    for (int i = 0; i < 5; i++)
        freed[1] = 1;
}

// Each has a stack of its own, by the path that it takes here.
NOINLINE static void make_distinct_errors(volatile char *freed, int levels)
{
    if (!levels) {
        freed[1] = 1;
        return;
    }
    make_distinct_errors(freed, levels - 1);
    make_distinct_errors(freed, levels - 1);
    sink(levels);
}

int main(int argc, char **argv)
{
    for (char **argument = argv + 1; *argument; argument++) {
        int status;
        if (IS("fork") && fork())
            return wait(&status) < 0;
        if (IS("descriptors")) {
            require(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16}));
            while (open("/dev/null", O_RDONLY | O_CLOEXEC) >= 0)
                ;
        }
        if (IS("file-size"))
            require(!setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0}));
        if (IS("network") && unshare(CLONE_NEWNET) && unshare(CLONE_NEWUSER | CLONE_NEWNET))
            return 77;
        if (IS("chroot") && chroot("/usr/share"))
            return 77;
        if (IS("user") && setuid(65534))
            return 77;
        if (IS("real-user") && setreuid(65534, -1))
            return 77;
        if (IS("filter"))
            require(!install_filter(SECCOMP_RET_KILL_PROCESS, ALLOW(exit_group), ALLOW(kill),
                                    ALLOW(getpid)));
        if (IS("strict"))
            require(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
        if (IS("exec"))
            execv(argv[0], argument);
        if (IS("error"))
            make_error();
        if (IS("many-errors")) {
            char *freed = opaque((char *)malloc(10));
            free(opaque(freed));
            make_distinct_errors(freed, 6);
        }
        if (IS("killed"))
            kill(getpid(), SIGKILL);
        if (IS("thread-exit"))
            syscall(SYS_exit, 0);
    }
    _exit(0);
}
