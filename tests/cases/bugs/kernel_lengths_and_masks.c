// Buffers that are too short, or freed, in calls made through libc.
// @levels O2
#define _GNU_SOURCE
#include "case.h"
#include <linux/capability.h>
#include <linux/futex.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int main(void)
{
    void *small = opaque(calloc(1, 12)), *gone = opaque(calloc(1, 200));
    free(opaque(gone));
    void *pages = mmap(NULL, 13 * getpagesize(), PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct timespec instant = {.tv_nsec = 1};
    struct epoll_event event;
    int word = 0;

    sink(read(-1, small, opaque(1UL << 32)));                      // @error ABW
    sink(send(-1, small, opaque(1UL << 31), 0));                   // @error ABR
    mincore(pages, 12 * getpagesize() + 1, small);                 // @error ABW
    syscall(SYS_capget, &header, small);                           // @error ABW
    ioctl(-1, SIOCGIFFLAGS, small);                                // @error ABW
    clock_nanosleep(CLOCK_MONOTONIC, 0, &instant, gone);           // @error FMW
    ppoll(NULL, 0, &instant, gone);                                // @error FMR
    pselect(0, NULL, NULL, NULL, &instant, gone);                  // @error FMR
    epoll_pwait(-1, &event, 1, 0, gone);                           // @error FMR
    prctl(PR_SET_NAME, gone);                                      // @error FMR
    syscall(SYS_futex, gone, FUTEX_WAIT_PRIVATE, 1, &instant);     // @error FMR
    syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 1, gone);        // @error FMR
    getsockname(-1, (struct sockaddr *)&event, (socklen_t *)gone); // @error FMR
    return 0;
}
