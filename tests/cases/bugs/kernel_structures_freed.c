// The kernel and the vDSO fill in or read structures that have been freed.
// @levels O2
#define _GNU_SOURCE
#include "case.h"
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>

int main(void)
{
    int ends[2];
    require(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    void *gone = opaque(calloc(1, 200)); // @allocated
    free(opaque(gone));                  // @freed

    epoll_ctl(epoll_create1(0), EPOLL_CTL_ADD, ends[0], gone); // @error FMR
    ioctl(ends[0], FIONREAD, gone);                            // @error FMW
    fcntl(ends[0], F_GETLK, gone);                             // @error FMW
    getrlimit(RLIMIT_NOFILE, gone);                            // @error FMW
    sigprocmask(SIG_BLOCK, NULL, gone);                        // @error FMW
    waitid(P_ALL, 0, gone, WEXITED | WNOHANG);                 // @error FMW
    clock_gettime(CLOCK_MONOTONIC, gone);                      // @error FMW
    clock_getres(CLOCK_MONOTONIC, gone);                       // @error FMW
    getcpu(NULL, gone);                                        // @error FMW
    gettimeofday(gone, NULL);                                  // @error FMW
    time(gone);                                                // @error FMW

    struct mmsghdr message = {{.msg_iov = &(struct iovec){gone, 10}, .msg_iovlen = 1}};
    sendmmsg(ends[0], &message, 1, 0); // @error FMR
    return 0;
}
