// Calls that succeed, each with a buffer of just the size that the kernel or libc's header gives.
// @levels O2
#define _GNU_SOURCE
#include "case.h"
#include <fcntl.h>
#include <linux/fs.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/times.h>
#include <sys/timex.h>
#include <sys/utsname.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define BYTES(size) opaque(calloc(1, size))
#define NEW(type) ((type *)BYTES(sizeof(type)))
#define OK(call) require((long)(call) != -1)

static void signals(void)
{
    OK(syscall(SYS_rt_sigaction, SIGUSR1, BYTES(32), BYTES(32), 8));
    OK(syscall(SYS_rt_sigprocmask, SIG_BLOCK, BYTES(8), BYTES(8), 8));
    OK(syscall(SYS_rt_sigpending, BYTES(8), 8));
    OK(signalfd(-1, BYTES(8), 0));
    OK(sigaltstack(NULL, NEW(stack_t)));
    OK(syscall(SYS_timer_create, CLOCK_MONOTONIC, NULL, NEW(int)));
    OK(setitimer(ITIMER_REAL, NEW(struct itimerval), NEW(struct itimerval)));
}

static void files(void)
{
    int *ends = BYTES(2 * sizeof(int)), terminal = posix_openpt(O_RDWR | O_NOCTTY);
    OK(pipe(ends));
    OK(fstat(ends[0], NEW(struct stat)));
    OK(statfs("/", NEW(struct statfs)));
    OK(statx(AT_FDCWD, "/", 0, STATX_ALL, NEW(struct statx)));
    OK(fcntl(ends[0], F_GETOWN_EX, NEW(struct f_owner_ex)));
    OK(ioctl(ends[0], FIONREAD, NEW(int)));
    OK(select(ends[0] + 1, BYTES(8), NULL, NULL, NEW(struct timeval)));
    OK(epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], NEW(struct epoll_event)));
    ioctl(open(".", O_RDONLY), FS_IOC_GETFLAGS, NEW(int)); // not every file system has them
    OK(ioctl(terminal, TCGETS, BYTES(36)));
    OK(ioctl(terminal, TIOCGWINSZ, BYTES(8)));
    OK(ioctl(terminal, TIOCGPTN, NEW(int)));
}

static void sockets(void)
{
    int file = socket(AF_INET, SOCK_DGRAM, 0);
    socklen_t *length = NEW(socklen_t);
    *length = 2;
    OK(getsockname(file, (struct sockaddr *)BYTES(2), length));
    *length = sizeof(int);
    OK(getsockopt(file, SOL_SOCKET, SO_TYPE, NEW(int), length));
    OK(ioctl(file, SIOCGIFCONF, NEW(struct ifconf)));
    OK(ioctl(file, SIOCGIFMTU, strcpy(BYTES(sizeof(struct ifreq)), "lo")));
}

static void process(void)
{
    OK(uname(NEW(struct utsname)));
    OK(sysinfo(NEW(struct sysinfo)));
    OK(times(NEW(struct tms)));
    OK(getrusage(RUSAGE_SELF, NEW(struct rusage)));
    OK(getrlimit(RLIMIT_NOFILE, NEW(struct rlimit)));
    OK(getgroups(0, BYTES(0)));
    OK(prctl(PR_GET_NAME, BYTES(16)));
    OK(sched_getparam(0, NEW(struct sched_param)));
    OK(syscall(SYS_sched_getattr, 0, BYTES(48), 48, 0));
    OK(getcpu(NEW(unsigned), NEW(unsigned)));
    adjtimex(NEW(struct timex)); // containers may refuse these
    shmctl(0, IPC_INFO, BYTES(sizeof(struct shminfo)));
    shmctl(0, SHM_INFO, BYTES(sizeof(struct shm_info)));
    msgctl(0, MSG_INFO, BYTES(sizeof(struct msginfo)));
    semctl(0, 0, SEM_INFO, NEW(struct seminfo));
    syscall(SYS_get_mempolicy, NEW(int), BYTES(128), 1025, 0, 0);
    if (!fork())
        _exit(0);
    OK(waitid(P_ALL, 0, NEW(siginfo_t), WEXITED | WNOWAIT));
    OK(wait4(-1, NEW(int), 0, NEW(struct rusage)));
}

int main(void)
{
    signals();
    files();
    sockets();
    process();
    puts("done");
    return 0;
}
