// Checks the memory that a system call is told it may read or write.
#include <asm/termbits.h>
#include <fcntl.h>
#include <mqueue.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/times.h>
#include <sys/utsname.h>
#include <time.h>

#include "guard.h"
#include "pools.h"

enum shape {
    NO_BUFFER,
    FIXED,    // `size` bytes
    COUNTED,  // `size` bytes for each of the count
    PATH,     // up to a NUL
    VECTORS,  // an array of iovec, with a count
    MESSAGE,  // a msghdr
    ADDRESS,  // whose length is behind the count's pointer
    BITS,     // an fd_set, with a count of bits
    TEXTS,    // a NULL-terminated array of strings
    MESSAGES, // an array of mmsghdr, with a count
    TYPED,    // a long, then a count of bytes
};

struct buffer {
    u8 shape, operation, pointer, count; // the last two number arguments
    u16 size;
};

#define IN OPERATION_READ
#define OUT OPERATION_WRITE
#define BYTES(operation, pointer, count)                                                           \
    {                                                                                              \
        COUNTED, operation, pointer, count, 1                                                      \
    }
#define ARRAY(operation, pointer, count, type)                                                     \
    {                                                                                              \
        COUNTED, operation, pointer, count, sizeof(type)                                           \
    }
#define ONE(operation, pointer, type)                                                              \
    {                                                                                              \
        FIXED, operation, pointer, 0, sizeof(type)                                                 \
    }
#define NAME(pointer)                                                                              \
    {                                                                                              \
        PATH, IN, pointer, 0, 0                                                                    \
    }
#define OTHER(shape, operation, pointer, count)                                                    \
    {                                                                                              \
        shape, operation, pointer, count, 0                                                        \
    }

// Not futex: waking a mutex that another thread has since freed is allowed.
static const struct buffer BUFFERS[][3] = {
    [SYS_read] = {BYTES(OUT, 1, 2)},
    [SYS_pread64] = {BYTES(OUT, 1, 2)},
    [SYS_write] = {BYTES(IN, 1, 2)},
    [SYS_pwrite64] = {BYTES(IN, 1, 2)},
    [SYS_readv] = {OTHER(VECTORS, OUT, 1, 2)},
    [SYS_preadv] = {OTHER(VECTORS, OUT, 1, 2)},
    [SYS_preadv2] = {OTHER(VECTORS, OUT, 1, 2)},
    [SYS_writev] = {OTHER(VECTORS, IN, 1, 2)},
    [SYS_pwritev] = {OTHER(VECTORS, IN, 1, 2)},
    [SYS_pwritev2] = {OTHER(VECTORS, IN, 1, 2)},
    [SYS_process_vm_readv] = {OTHER(VECTORS, OUT, 1, 2)},
    [SYS_process_vm_writev] = {OTHER(VECTORS, IN, 1, 2)},
    [SYS_getdents] = {BYTES(OUT, 1, 2)},
    [SYS_getdents64] = {BYTES(OUT, 1, 2)},
    [SYS_getrandom] = {BYTES(OUT, 0, 1)},
    [SYS_getcwd] = {BYTES(OUT, 0, 1)},
    [SYS_vmsplice] = {OTHER(VECTORS, IN, 1, 2)},
    [SYS_sendfile] = {ONE(OUT, 2, off_t)},
    [SYS_splice] = {ONE(OUT, 1, off_t), ONE(OUT, 3, off_t)},
    [SYS_copy_file_range] = {ONE(OUT, 1, off_t), ONE(OUT, 3, off_t)},

    [SYS_sendto] = {BYTES(IN, 1, 2), BYTES(IN, 4, 5)},
    [SYS_recvfrom] = {BYTES(OUT, 1, 2), OTHER(ADDRESS, OUT, 4, 5)},
    [SYS_sendmsg] = {OTHER(MESSAGE, IN, 1, 0)},
    [SYS_recvmsg] = {OTHER(MESSAGE, OUT, 1, 0)},
    [SYS_sendmmsg] = {OTHER(MESSAGES, IN, 1, 2)},
    [SYS_recvmmsg] = {OTHER(MESSAGES, OUT, 1, 2), ONE(OUT, 4, struct timespec)},
    [SYS_bind] = {BYTES(IN, 1, 2)},
    [SYS_connect] = {BYTES(IN, 1, 2)},
    [SYS_accept] = {OTHER(ADDRESS, OUT, 1, 2)},
    [SYS_accept4] = {OTHER(ADDRESS, OUT, 1, 2)},
    [SYS_getsockname] = {OTHER(ADDRESS, OUT, 1, 2)},
    [SYS_getpeername] = {OTHER(ADDRESS, OUT, 1, 2)},
    [SYS_setsockopt] = {BYTES(IN, 3, 4)},
    [SYS_getsockopt] = {OTHER(ADDRESS, OUT, 3, 4)},
    [SYS_socketpair] = {ONE(OUT, 3, int[2])},
    [SYS_pipe] = {ONE(OUT, 0, int[2])},
    [SYS_pipe2] = {ONE(OUT, 0, int[2])},
    [SYS_mq_open] = {NAME(0)},
    [SYS_mq_unlink] = {NAME(0)},
    [SYS_mq_getsetattr] = {ONE(IN, 1, struct mq_attr), ONE(OUT, 2, struct mq_attr)},
    [SYS_mq_timedsend] = {BYTES(IN, 1, 2), ONE(IN, 4, struct timespec)},
    [SYS_mq_timedreceive] = {BYTES(OUT, 1, 2), ONE(OUT, 3, int), ONE(IN, 4, struct timespec)},
    [SYS_msgsnd] = {OTHER(TYPED, IN, 1, 2)},
    [SYS_msgrcv] = {OTHER(TYPED, OUT, 1, 2)},
    [SYS_semop] = {ARRAY(IN, 1, 2, struct sembuf)},
    [SYS_semtimedop] = {ARRAY(IN, 1, 2, struct sembuf), ONE(IN, 3, struct timespec)},

    [SYS_poll] = {ARRAY(OUT, 0, 1, struct pollfd)},
    [SYS_ppoll] = {ARRAY(OUT, 0, 1, struct pollfd)},
    [SYS_select] = {OTHER(BITS, OUT, 1, 0), OTHER(BITS, OUT, 2, 0), OTHER(BITS, OUT, 3, 0)},
    [SYS_pselect6] = {OTHER(BITS, OUT, 1, 0), OTHER(BITS, OUT, 2, 0), OTHER(BITS, OUT, 3, 0)},
    [SYS_epoll_wait] = {ARRAY(OUT, 1, 2, struct epoll_event)},
    [SYS_epoll_pwait] = {ARRAY(OUT, 1, 2, struct epoll_event)},
    [SYS_epoll_pwait2] = {ARRAY(OUT, 1, 2, struct epoll_event), ONE(IN, 3, struct timespec)},
    [SYS_nanosleep] = {ONE(IN, 0, struct timespec), ONE(OUT, 1, struct timespec)},
    [SYS_clock_nanosleep] = {ONE(IN, 2, struct timespec)},

    [SYS_time] = {ONE(OUT, 0, time_t)},
    [SYS_gettimeofday] = {ONE(OUT, 0, struct timeval), ONE(OUT, 1, struct timezone)},
    [SYS_clock_gettime] = {ONE(OUT, 1, struct timespec)},
    [SYS_clock_getres] = {ONE(OUT, 1, struct timespec)},
    [SYS_getitimer] = {ONE(OUT, 1, struct itimerval)},
    [SYS_setitimer] = {ONE(IN, 1, struct itimerval), ONE(OUT, 2, struct itimerval)},
    [SYS_timer_gettime] = {ONE(OUT, 1, struct itimerspec)},
    [SYS_timer_settime] = {ONE(IN, 2, struct itimerspec), ONE(OUT, 3, struct itimerspec)},
    [SYS_timerfd_gettime] = {ONE(OUT, 1, struct itimerspec)},
    [SYS_timerfd_settime] = {ONE(IN, 2, struct itimerspec), ONE(OUT, 3, struct itimerspec)},

    [SYS_rt_sigprocmask] = {BYTES(IN, 1, 3), BYTES(OUT, 2, 3)},
    [SYS_rt_sigpending] = {BYTES(OUT, 0, 1)},
    [SYS_rt_sigsuspend] = {BYTES(IN, 0, 1)},
    [SYS_rt_sigtimedwait] = {BYTES(IN, 0, 3), ONE(OUT, 1, siginfo_t), ONE(IN, 2, struct timespec)},
    [SYS_signalfd4] = {BYTES(IN, 1, 2)},
    [SYS_sigaltstack] = {ONE(IN, 0, stack_t), ONE(OUT, 1, stack_t)},

    [SYS_open] = {NAME(0)},
    [SYS_creat] = {NAME(0)},
    [SYS_openat] = {NAME(1)},
    [SYS_access] = {NAME(0)},
    [SYS_faccessat] = {NAME(1)},
    [SYS_faccessat2] = {NAME(1)},
    [SYS_openat2] = {NAME(1), BYTES(IN, 2, 3)},
    [SYS_stat] = {NAME(0), ONE(OUT, 1, struct stat)},
    [SYS_lstat] = {NAME(0), ONE(OUT, 1, struct stat)},
    [SYS_fstat] = {ONE(OUT, 1, struct stat)},
    [SYS_newfstatat] = {NAME(1), ONE(OUT, 2, struct stat)},
    [SYS_statx] = {NAME(1), ONE(OUT, 4, struct statx)},
    [SYS_statfs] = {NAME(0), ONE(OUT, 1, struct statfs)},
    [SYS_fstatfs] = {ONE(OUT, 1, struct statfs)},
    [SYS_readlink] = {NAME(0), BYTES(OUT, 1, 2)},
    [SYS_readlinkat] = {NAME(1), BYTES(OUT, 2, 3)},
    [SYS_chdir] = {NAME(0)},
    [SYS_chroot] = {NAME(0)},
    [SYS_mkdir] = {NAME(0)},
    [SYS_mkdirat] = {NAME(1)},
    [SYS_mknodat] = {NAME(1)},
    [SYS_rmdir] = {NAME(0)},
    [SYS_unlink] = {NAME(0)},
    [SYS_unlinkat] = {NAME(1)},
    [SYS_truncate] = {NAME(0)},
    [SYS_chmod] = {NAME(0)},
    [SYS_fchmodat] = {NAME(1)},
    [SYS_chown] = {NAME(0)},
    [SYS_lchown] = {NAME(0)},
    [SYS_fchownat] = {NAME(1)},
    [SYS_utimensat] = {NAME(1), ONE(IN, 2, struct timespec[2])},
    [SYS_rename] = {NAME(0), NAME(1)},
    [SYS_renameat] = {NAME(1), NAME(3)},
    [SYS_renameat2] = {NAME(1), NAME(3)},
    [SYS_link] = {NAME(0), NAME(1)},
    [SYS_linkat] = {NAME(1), NAME(3)},
    [SYS_symlink] = {NAME(0), NAME(1)},
    [SYS_symlinkat] = {NAME(0), NAME(2)},
    [SYS_inotify_add_watch] = {NAME(1)},
    [SYS_memfd_create] = {NAME(0)},
    [SYS_getxattr] = {NAME(0), NAME(1), BYTES(OUT, 2, 3)},
    [SYS_lgetxattr] = {NAME(0), NAME(1), BYTES(OUT, 2, 3)},
    [SYS_fgetxattr] = {NAME(1), BYTES(OUT, 2, 3)},
    [SYS_setxattr] = {NAME(0), NAME(1), BYTES(IN, 2, 3)},
    [SYS_fsetxattr] = {NAME(1), BYTES(IN, 2, 3)},
    [SYS_lsetxattr] = {NAME(0), NAME(1), BYTES(IN, 2, 3)},
    [SYS_listxattr] = {NAME(0), BYTES(OUT, 1, 2)},
    [SYS_llistxattr] = {NAME(0), BYTES(OUT, 1, 2)},
    [SYS_flistxattr] = {BYTES(OUT, 1, 2)},
    [SYS_removexattr] = {NAME(0), NAME(1)},
    [SYS_lremovexattr] = {NAME(0), NAME(1)},
    [SYS_fremovexattr] = {NAME(1)},
    [SYS_mount] = {NAME(1)},
    [SYS_umount2] = {NAME(0)},

    [SYS_execve] = {NAME(0), OTHER(TEXTS, IN, 1, 0), OTHER(TEXTS, IN, 2, 0)},
    [SYS_execveat] = {NAME(1), OTHER(TEXTS, IN, 2, 0), OTHER(TEXTS, IN, 3, 0)},
    [SYS_wait4] = {ONE(OUT, 1, int), ONE(OUT, 3, struct rusage)},
    [SYS_waitid] = {ONE(OUT, 2, siginfo_t), ONE(OUT, 4, struct rusage)},
    [SYS_getrlimit] = {ONE(OUT, 1, struct rlimit)},
    [SYS_setrlimit] = {ONE(IN, 1, struct rlimit)},
    [SYS_prlimit64] = {ONE(IN, 2, struct rlimit), ONE(OUT, 3, struct rlimit)},
    [SYS_getresuid] = {ONE(OUT, 0, uid_t), ONE(OUT, 1, uid_t), ONE(OUT, 2, uid_t)},
    [SYS_getresgid] = {ONE(OUT, 0, gid_t), ONE(OUT, 1, gid_t), ONE(OUT, 2, gid_t)},
    [SYS_sched_getparam] = {ONE(OUT, 1, int)},
    [SYS_sched_setparam] = {ONE(IN, 1, int)},
    [SYS_sched_setscheduler] = {ONE(IN, 2, int)},
    [SYS_getrusage] = {ONE(OUT, 1, struct rusage)},
    [SYS_uname] = {ONE(OUT, 0, struct utsname)},
    [SYS_sysinfo] = {ONE(OUT, 0, struct sysinfo)},
    [SYS_times] = {ONE(OUT, 0, struct tms)},
    [SYS_getgroups] = {ARRAY(OUT, 1, 0, gid_t)},
    [SYS_setgroups] = {ARRAY(IN, 1, 0, gid_t)},
    [SYS_sched_getaffinity] = {BYTES(OUT, 2, 1)},
    [SYS_sched_setaffinity] = {BYTES(IN, 2, 1)},
};

// Calls with a buffer that depends on a request among their arguments. The sizes that ioctl's
// numbers encode are wrong for too many drivers to go by.
static const struct {
    u16 number;
    u8 argument;
    u32 request;
    struct buffer buffer;
} REQUESTS[] = {
    {SYS_ioctl, 1, FIONREAD, ONE(OUT, 2, int)},
    {SYS_ioctl, 1, FIONBIO, ONE(IN, 2, int)},
    {SYS_ioctl, 1, TIOCOUTQ, ONE(OUT, 2, int)},
    {SYS_ioctl, 1, TIOCGPGRP, ONE(OUT, 2, pid_t)},
    {SYS_ioctl, 1, TIOCSPGRP, ONE(IN, 2, pid_t)},
    {SYS_ioctl, 1, TIOCGWINSZ, ONE(OUT, 2, struct winsize)},
    {SYS_ioctl, 1, TIOCSWINSZ, ONE(IN, 2, struct winsize)},
    {SYS_ioctl, 1, TCGETS, ONE(OUT, 2, struct termios)},
    {SYS_ioctl, 1, TCSETS, ONE(IN, 2, struct termios)},
    {SYS_fcntl, 1, F_GETLK, ONE(OUT, 2, struct flock)},
    {SYS_fcntl, 1, F_SETLK, ONE(IN, 2, struct flock)},
    {SYS_fcntl, 1, F_SETLKW, ONE(IN, 2, struct flock)},
    {SYS_fcntl, 1, F_OFD_GETLK, ONE(OUT, 2, struct flock)},
    {SYS_fcntl, 1, F_OFD_SETLK, ONE(IN, 2, struct flock)},
    {SYS_fcntl, 1, F_OFD_SETLKW, ONE(IN, 2, struct flock)},
    {SYS_prctl, 0, PR_GET_NAME, ONE(OUT, 1, char[16])},
    {SYS_epoll_ctl, 1, EPOLL_CTL_ADD, ONE(IN, 3, struct epoll_event)},
    {SYS_epoll_ctl, 1, EPOLL_CTL_MOD, ONE(IN, 3, struct epoll_event)},
    {SYS_shmctl, 1, IPC_STAT, ONE(OUT, 2, struct shmid_ds)},
    {SYS_msgctl, 1, IPC_STAT, ONE(OUT, 2, struct msqid_ds)},
};

struct checking {
    const struct trap *trap;
    u32 number;
};

static bool check(const struct checking *checking, u64 address, u64 size, u32 operation)
{
    u64 bad = plainly_fine(address, size) ? 0 : first_forbidden_byte(address, size, operation);
    if (bad)
        report_at_trap(checking->trap, &(struct access){address, size, bad, address, operation,
                                                        VIA_SYSCALL, checking->number, 0});
    if (bad && state_has(STATE_GUARD)) // the call goes ahead as it would have
        open_pages(bad, min(address + size - bad, GRANULE), READ_WRITE);
    return !bad;
}

// The kernel answers a wild pointer with EFAULT, so we must not crash on one.
static bool may_look_at(const struct checking *checking, u64 address, u64 size)
{
    return check(checking, address, size, IN) && readable(address, size);
}

static void check_text(const struct checking *checking, u64 text)
{
    if (!in_views(text) || !version_of(text))
        return;
    for (u64 at = text;;) {
        u64 line_end = (at | (LINE - 1)) + 1, bad = first_bad_byte(at, line_end - at);
        for (; at < (bad ?: line_end); at++)
            if (!*(const char *)at)
                return;
        if (bad) {
            check(checking, text, bad - text + 1, IN);
            return;
        }
    }
}

static void check_vectors(const struct checking *checking, u64 address, u64 count, u32 operation)
{
    if (count > UIO_MAXIOV || !may_look_at(checking, address, count * sizeof(struct iovec)))
        return;
    for (const struct iovec *part = (const void *)address; count--; part++)
        check(checking, (u64)part->iov_base, part->iov_len, operation);
}

static void check_message(const struct checking *checking, const struct msghdr *message,
                          u32 operation)
{
    if (!may_look_at(checking, (u64)message, sizeof *message))
        return;
    check(checking, (u64)message->msg_name, message->msg_namelen, operation);
    check(checking, (u64)message->msg_control, message->msg_controllen, operation);
    check_vectors(checking, (u64)message->msg_iov, message->msg_iovlen, operation);
}

static void check_buffer(const struct checking *checking, const struct buffer *buffer,
                         const u64 *arguments)
{
    u64 address = arguments[buffer->pointer], count = arguments[buffer->count];
    // Many counts are ints, and the upper half of their register means nothing.
    u64 small_count = (int)count < 0 ? 0 : (u32)count;
    switch (buffer->shape) {
    case FIXED:
        check(checking, address, buffer->size, buffer->operation);
        break;
    case COUNTED:
        check(checking, address, small_count * buffer->size, buffer->operation);
        break;
    case BITS:
        check(checking, address, (small_count + 7) / 8, buffer->operation);
        break;
    case PATH:
        check_text(checking, address);
        break;
    case VECTORS:
        check_vectors(checking, address, small_count, buffer->operation);
        break;
    case ADDRESS:
        if (in_views(address) && may_look_at(checking, count, sizeof(int)) && *(int *)count > 0)
            check(checking, address, *(int *)count, buffer->operation);
        break;
    case MESSAGE:
        check_message(checking, (const void *)address, buffer->operation);
        break;
    case MESSAGES:
        small_count = min(small_count, UIO_MAXIOV);
        if (check(checking, address, small_count * sizeof(struct mmsghdr), OUT))
            for (const struct mmsghdr *each = (const void *)address; small_count--; each++)
                check_message(checking, &each->msg_hdr, buffer->operation);
        break;
    case TYPED:
        check(checking, address, sizeof(long) + small_count, buffer->operation);
        break;
    case TEXTS:
        for (u64 at = address; check(checking, at, sizeof at, IN); at += sizeof at) {
            if (((at == address || at % PAGE < sizeof at) && !readable(at, sizeof at)) ||
                !*(u64 *)at)
                break;
            check_text(checking, *(u64 *)at);
        }
        break;
    }
}

void check_buffers(const struct trap *trap, const struct call *call)
{
    if (call->number >= COUNT_OF(BUFFERS) || state_has(STATE_CHECKS_OFF))
        return;
    struct checking checking = {trap, call->number};
    for (u32 i = 0; i < COUNT_OF(*BUFFERS) && BUFFERS[call->number][i].shape; i++)
        check_buffer(&checking, &BUFFERS[call->number][i], call->argument);
    for (u32 i = 0; !BUFFERS[call->number][0].shape && i < COUNT_OF(REQUESTS); i++)
        if (REQUESTS[i].number == call->number &&
            REQUESTS[i].request == (u32)call->argument[REQUESTS[i].argument])
            check_buffer(&checking, &REQUESTS[i].buffer, call->argument);
}
