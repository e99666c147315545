// Arguments that look like bad buffers, but that the kernel does not touch.
#define _GNU_SOURCE
#include "case.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/futex.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define UPPER_HALF 0x1234567800000000

int main(void)
{
    char *small = opaque(calloc(1, 12)), *gone = opaque(calloc(1, 200));
    free(opaque(gone));
    int word = 0, poller = epoll_create1(0);

    // The upper half of an int's register means nothing, and a negative count is refused.
#ifdef SYS_poll
    require(syscall(SYS_poll, small, UPPER_HALF | 1, 0) >= 0);
    require(syscall(SYS_readlink, "/proc/self/exe", small, UPPER_HALF | 12) == 12);
    require(syscall(SYS_epoll_wait, poller, small, UPPER_HALF | 1, 0) == 0);
#else
    require(syscall(SYS_ppoll, small, UPPER_HALF | 1, &(struct timespec){0}, NULL, 0) >= 0);
    require(syscall(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", small, UPPER_HALF | 12) == 12);
#endif
    require(epoll_wait(poller, (void *)small, opaque(-1), 0) == -1 && errno == EINVAL);

    // The request or a flag leaves the pointer unused.
    require(!clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &(struct timespec){0}, (void *)gone));
    require(syscall(SYS_futex, gone, FUTEX_WAKE_PRIVATE, 1) == 0);
    require(syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1, gone) == 0);
    require(fcntl(poller, F_GETFD, gone) == 0);
    require(epoll_ctl(poller, EPOLL_CTL_DEL, -1, (void *)gone) == -1);
    require(recvfrom(-1, small, 12, 0, NULL, (void *)gone) == -1);
    int tcp = socket(AF_INET, SOCK_STREAM, 0); // whose data MSG_TRUNC skips
    struct iovec skipped = {.iov_base = gone, .iov_len = 200};
    require(recv(tcp, small, opaque(1 << 20), MSG_TRUNC) == -1 && errno == ENOTCONN);
    require(recvmsg(tcp, &(struct msghdr){.msg_iov = &skipped, .msg_iovlen = 1}, MSG_TRUNC) == -1);
    require(read(-1, gone, 0) == -1);

    // The kernel goes only so far.
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_1};
    require(!syscall(SYS_capget, &header, small));
    require(!prctl(PR_SET_NAME, memset(malloc(15), 'x', 15)));
    fd_set *set = calloc(1, sizeof *set);
    require(!select(opaque(1 << 20), set, NULL, NULL, &(struct timeval){0}));
    void *pages = mmap(NULL, 12 * 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mincore(pages, 12 * 4096, (void *)small));

    // Structures that cannot be read are the kernel's to refuse.
    require(writev(1, pages, 1) == -1 && errno == EFAULT);
    require(syscall(SYS_pselect6, 0, NULL, NULL, NULL, NULL, pages) == -1 && errno == EFAULT);
    require(syscall(SYS_io_submit, 0, 1, pages) == -1);
    require(ioctl(-1, SIOCGIFCONF, pages) == -1);
    puts("done");
    return 0;
}
