// A filter answers the program's calls as it would, also those that the runtime makes for it.
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <ucontext.h>
#include <unistd.h>

#include "case.h"
#include "filter.h"

#define SHOW(call) (errno = 0, (void)(call), printf("%s: %s\n", #call, strerror(errno)))

static void answer(int number, siginfo_t *info, void *context)
{
    ((greg_t *)&((ucontext_t *)context)->uc_mcontext)[13] = -ENOTSUP; // rax
}

int main(int argc, char **argv)
{
    if (argc > 1) {
        free(opaque(malloc(1 << 20)));
        SHOW(getppid() < 0 ? errno = EPERM : 0);
        return 0;
    }
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = answer, .sa_flags = SA_SIGINFO}, NULL);
    require(!install_filter(SECCOMP_RET_ALLOW, REFUSE(rt_sigaction), REFUSE(mlockall),
                            REFUSE(setrlimit), REFUSE(getppid), RULE(clone, SECCOMP_RET_TRAP),
                            RULE(mremap, SECCOMP_RET_KILL_PROCESS),
                            RULE(madvise, SECCOMP_RET_KILL_PROCESS),
                            RULE(socket, SECCOMP_RET_KILL_PROCESS)));
    SHOW(signal(SIGUSR1, SIG_IGN));
    SHOW(mlockall(MCL_FUTURE));
    SHOW(syscall(SYS_setrlimit, RLIMIT_AS, &(struct rlimit){1 << 30, 1 << 30}));
    SHOW(fork());
    SHOW(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, (void *)8));
    SHOW(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){0}));
    SHOW(prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
    fflush(stdout);
    execl(argv[0], argv[0], "under the filter", NULL);
    return 1;
}
