// The buffers of Linux's system calls. Those that only x86-64 has come last.
//
// A buffer is as long as the call is told that it is, unless the kernel never goes so far. The
// calls that have no row are listed in tests/runtime/test_system_calls.py, with the reasons.
#include "buffer_table.h"

#include <asm/unistd.h>
#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/kexec.h>
#include <linux/keyctl.h>
#include <linux/reboot.h>
#include <linux/seccomp.h>
#include <mqueue.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/epoll.h>
#include <sys/fanotify.h>
#include <sys/msg.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/quota.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysinfo.h>
#include <sys/time.h>
#include <sys/times.h>
#include <sys/timex.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/utsname.h>
#include <time.h>
#include <utime.h>
#ifdef __x86_64__
#include <asm/prctl.h>
#endif

// Newer than some of the headers that we build against. C lets a macro be defined twice alike.
#define __NR_process_madvise 440
#define __NR_epoll_pwait2 441
#define __NR_mount_setattr 442
#define __NR_quotactl_fd 443
#define __NR_landlock_create_ruleset 444
#define __NR_landlock_add_rule 445
#define __NR_futex_waitv 449
#define __NR_cachestat 451
#define __NR_fchmodat2 452
#define __NR_futex_wait 455
#define __NR_futex_requeue 456
#define __NR_statmount 457
#define __NR_listmount 458
#define __NR_lsm_get_self_attr 459
#define __NR_lsm_set_self_attr 460
#define __NR_lsm_list_modules 461
#define __NR_setxattrat 463
#define __NR_getxattrat 464
#define __NR_listxattrat 465
#define __NR_removexattrat 466
#define __NR_open_tree_attr 467
#define __NR_file_getattr 468
#define __NR_file_setattr 469
#define __NR_listns 470

// Requests whose headers are missing from some systems, or clash with libc's.
enum { SYSLOG_READ = 2, SYSLOG_READ_ALL, SYSLOG_READ_CLEAR };
enum { LDT_READ = 0, LDT_WRITE_OLD = 1, LDT_WRITE = 0x11 };
enum { CONFIG_STRING = 1, CONFIG_BINARY, CONFIG_PATH, CONFIG_PATH_EMPTY };
enum { RING_BUFFERS = 0, RING_FILES = 2, RING_EVENTFD = 4, RING_PROBE = 8 };
enum { RING_ENTER_GETEVENTS = 1 };
enum { RULE_PATH_BENEATH = 1, RULE_NET_PORT };
enum { SYSFS_INDEX = 1, COMPARE_EPOLL_TARGET = 7, LOCK_PI2 = 13, TRACE_SYSCALL_INFO = 0x420e };
enum { PRCTL_SET_VMA = 0x53564d41, PRCTL_GET_AUXV = 0x41555856 };
enum { ARCH_XCOMP_SUPPORTED = 0x1021, ARCH_XCOMP_PERMITTED, ARCH_SHADOW_STACK_STATUS = 0x5005 };

#ifdef __x86_64__
enum { CHILD_TID = 3 };
#else
enum { CHILD_TID = 4 };
#endif

// Likewise for structures, as the kernel copies them.
typedef uint64_t kernel_sigset, kernel_sigaction[4], kernel_siginfo[6], kernel_ustat[4];
typedef uint64_t mask_and_size[2], futex_waiter[3], ring_parameters[15], ring_probe[2];
typedef uint64_t cache_range[2], cache_status[5], port_rule[2];
typedef uint32_t segment_descriptor[4], epoll_slot[3], path_rule[3];
typedef char first_sched_attr[48], first_perf_event_attr[64];
struct clone_arguments {
    uint64_t flags, pidfd, child_tid, parent_tid, exit_signal, stack, stack_size, tls;
};
struct xattr_arguments {
    uint64_t value;
    uint32_t size, flags;
};

#define MEMBER(argument, type, name) FIELD(argument, offsetof(struct type, name))
#define TIMESPEC ONE(struct timespec)
#define VECTORS(operand) .shape = SHAPE_VECTORS, .count = UINT(operand)
#define SIGNAL_SET(operand) BYTES(operand), .most = sizeof(kernel_sigset)
#define SOCKET_ADDRESS(operand) BYTES(INT(operand)), .limit = sizeof(struct sockaddr_storage)
#define EXTENSIBLE(operand) BYTES(operand), .limit = 4096 // a structure that comes with its size
#define BITS(operand) ARRAY(operand, long), .element_bits = 6
#define NODES(operand) BITS(operand), .uncounted = 1
// The kernel stops at the end of the descriptor table, so callers pass getdtablesize() unharmed.
#define DESCRIPTORS BITS(INT(0)), .most = FD_SETSIZE, .bound = BOUND_DESCRIPTOR_TABLE

// A buffer whose length is behind a pointer.
#define RESULT(name, buffer, length)                                                               \
    ROW(name, IN(length), ONE(int), .updated = true, .when = ANY_SET(buffer, UINT32_MAX)),         \
        ROW(name, OUT(buffer), BYTES(INT(FIELD(length, 0))))
// With MSG_TRUNC, a TCP socket discards the data, except that of its error queue.
#define SKIPPING(flags, is)                                                                        \
    {.operand = UINT(flags), .negated = !(is), .mask = MSG_TRUNC | MSG_ERRQUEUE, .value = MSG_TRUNC}
#define RECEIVED(name, flags, ...)                                                                 \
    ROW(name, __VA_ARGS__, .when = SKIPPING(flags, false)),                                        \
        ROW(name, __VA_ARGS__, .when = SKIPPING(flags, true), .bound = BOUND_MAY_DISCARD)
#define INSTRUCTIONS(argument)                                                                     \
    IN(MEMBER(argument, sock_fprog, filter)),                                                      \
        ARRAY(USHORT(MEMBER(argument, sock_fprog, len)), struct sock_filter)
#define MASK_BEHIND(name, argument)                                                                \
    ROW(name, IN(argument), ONE(mask_and_size)),                                                   \
        ROW(name, IN(FIELD(argument, 0)), SIGNAL_SET(FIELD(argument, 8)))
#define FUTEX(command) .when = MASKED(1, FUTEX_CMD_MASK, command)
#define FUTEX_WITH_TIMEOUT(command, word)                                                          \
    ROW(futex, word(0), ONE(int), FUTEX(command)), ROW(futex, IN(3), TIMESPEC, FUTEX(command))
#define CAPABILITIES(name, data, version, words)                                                   \
    ROW(name, data(1), ONE(struct __user_cap_data_struct[words]),                                  \
        .when = EQUAL(FIELD(0, 0), version))
#define CAPABILITY_ROWS(name, data)                                                                \
    ROW(name, IN(0), ONE(struct __user_cap_header_struct)),                                        \
        CAPABILITIES(name, data, _LINUX_CAPABILITY_VERSION_1, 1),                                  \
        CAPABILITIES(name, data, _LINUX_CAPABILITY_VERSION_2, 2),                                  \
        CAPABILITIES(name, data, _LINUX_CAPABILITY_VERSION_3, 2)
#define QUOTA(argument, command)                                                                   \
    .when = MASKED(argument, ~SUBCMDMASK, (uint32_t)(command) << SUBCMDSHIFT)
#define QUOTA_ROWS(name, argument)                                                                 \
    ROW(name, OUT(3), ONE(uint32_t), QUOTA(argument, Q_GETFMT)),                                   \
        ROW(name, OUT(3), ONE(struct dqinfo), QUOTA(argument, Q_GETINFO)),                         \
        ROW(name, IN(3), ONE(struct dqinfo), QUOTA(argument, Q_SETINFO)),                          \
        ROW(name, OUT(3), ONE(struct dqblk), QUOTA(argument, Q_GETQUOTA)),                         \
        ROW(name, IN(3), ONE(struct dqblk), QUOTA(argument, Q_SETQUOTA))
#define CLONE_RESULT(name, flag)                                                                   \
    OUT(MEMBER(0, clone_arguments, name)), ONE(int),                                               \
        .when = ANY_SET(MEMBER(0, clone_arguments, flags), flag)
#define XATTR_VALUE(direction)                                                                     \
    direction(MEMBER(4, xattr_arguments, value)), BYTES(UINT(MEMBER(4, xattr_arguments, size)))

const struct buffer CALL_BUFFERS[] = {
    ROW(read, OUT(1), BYTES(2)),
    ROW(write, IN(1), BYTES(2)),
    ROW(fstat, OUT(1), ONE(struct stat)),
    ROW(rt_sigaction, IN(1), ONE(kernel_sigaction)),
    ROW(rt_sigaction, OUT(2), ONE(kernel_sigaction)),
    ROW(rt_sigprocmask, IN(1), SIGNAL_SET(3)),
    ROW(rt_sigprocmask, OUT(2), SIGNAL_SET(3)),
    ROW(pread64, OUT(1), BYTES(2)),
    ROW(pwrite64, IN(1), BYTES(2)),
    ROW(readv, OUT(1), VECTORS(2)),
    ROW(writev, IN(1), VECTORS(2)),
    ROW(mincore, OUT(2), BYTES(1), .element_bits = 12, .bound = BOUND_PAGE_SIZE),
    ROW(shmctl, OUT(2), ONE(struct shmid_ds), .when = EQUAL(1, IPC_STAT)),
    ROW(shmctl, OUT(2), ONE(struct shmid_ds), .when = EQUAL(1, SHM_STAT)),
    ROW(shmctl, OUT(2), ONE(struct shmid_ds), .when = EQUAL(1, SHM_STAT_ANY)),
    ROW(shmctl, IN(2), ONE(struct shmid_ds), .when = EQUAL(1, IPC_SET)),
    ROW(shmctl, OUT(2), ONE(struct shminfo), .when = EQUAL(1, IPC_INFO)),
    ROW(shmctl, OUT(2), ONE(struct shm_info), .when = EQUAL(1, SHM_INFO)),
    ROW(nanosleep, IN(0), TIMESPEC),
    ROW(nanosleep, OUT(1), TIMESPEC),
    ROW(getitimer, OUT(1), ONE(struct itimerval)),
    ROW(setitimer, IN(1), ONE(struct itimerval)),
    ROW(setitimer, OUT(2), ONE(struct itimerval)),
    ROW(sendfile, OUT(2), ONE(off_t)),
    ROW(connect, IN(1), SOCKET_ADDRESS(2)),
    RESULT(accept, 1, 2),
    ROW(sendto, IN(1), BYTES(2)),
    ROW(sendto, IN(4), SOCKET_ADDRESS(5)),
    RECEIVED(recvfrom, 3, OUT(1), BYTES(2)),
    RESULT(recvfrom, 4, 5),
    ROW(sendmsg, IN(1), .shape = SHAPE_MESSAGE),
    RECEIVED(recvmsg, 2, OUT(1), .shape = SHAPE_MESSAGE),
    ROW(bind, IN(1), SOCKET_ADDRESS(2)),
    RESULT(getsockname, 1, 2),
    RESULT(getpeername, 1, 2),
    ROW(socketpair, OUT(3), ONE(int[2])),
    ROW(setsockopt, IN(3), BYTES(INT(4))),
    ROW(setsockopt, INSTRUCTIONS(3), .when = EQUAL(2, SO_ATTACH_FILTER),
        .also = EQUAL(1, SOL_SOCKET)),
    ROW(getsockopt, IN(4), ONE(int), .updated = true), // even with no buffer
    ROW(getsockopt, OUT(3), BYTES(INT(FIELD(4, 0)))),
    ROW(clone, OUT(2), ONE(int), .when = ANY_SET(0, CLONE_PARENT_SETTID | CLONE_PIDFD)),
    ROW(clone, OUT(CHILD_TID), ONE(int), .when = ANY_SET(0, CLONE_CHILD_SETTID)),
    ROW(execve, TEXT(0)),
    ROW(execve, IN(1), .shape = SHAPE_TEXTS),
    ROW(execve, IN(2), .shape = SHAPE_TEXTS),
    ROW(wait4, OUT(1), ONE(int)),
    ROW(wait4, OUT(3), ONE(struct rusage)),
    ROW(uname, OUT(0), ONE(struct utsname)),
    ROW(semop, IN(1), ARRAY(UINT(2), struct sembuf)),
    ROW(semctl, OUT(3), ONE(struct semid_ds), .when = EQUAL(2, IPC_STAT)),
    ROW(semctl, OUT(3), ONE(struct semid_ds), .when = EQUAL(2, SEM_STAT)),
    ROW(semctl, OUT(3), ONE(struct semid_ds), .when = EQUAL(2, SEM_STAT_ANY)),
    ROW(semctl, IN(3), ONE(struct semid_ds), .when = EQUAL(2, IPC_SET)),
    ROW(semctl, OUT(3), ONE(struct seminfo), .when = EQUAL(2, IPC_INFO)),
    ROW(semctl, OUT(3), ONE(struct seminfo), .when = EQUAL(2, SEM_INFO)),
    // Only the kernel knows how many more values the set has.
    ROW(semctl, OUT(3), ONE(short), .when = EQUAL(2, GETALL)),
    ROW(semctl, IN(3), ONE(short), .when = EQUAL(2, SETALL)),
    ROW(msgsnd, IN(1), ONE(long), BYTES(2)),
    ROW(msgrcv, OUT(1), ONE(long), BYTES(2)),
    ROW(msgctl, OUT(2), ONE(struct msqid_ds), .when = EQUAL(1, IPC_STAT)),
    ROW(msgctl, OUT(2), ONE(struct msqid_ds), .when = EQUAL(1, MSG_STAT)),
    ROW(msgctl, OUT(2), ONE(struct msqid_ds), .when = EQUAL(1, MSG_STAT_ANY)),
    ROW(msgctl, IN(2), ONE(struct msqid_ds), .when = EQUAL(1, IPC_SET)),
    ROW(msgctl, OUT(2), ONE(struct msginfo), .when = EQUAL(1, IPC_INFO)),
    ROW(msgctl, OUT(2), ONE(struct msginfo), .when = EQUAL(1, MSG_INFO)),
    ROW(fcntl, OUT(2), ONE(struct flock), .when = EQUAL(1, F_GETLK)),
    ROW(fcntl, IN(2), ONE(struct flock), .when = EQUAL(1, F_SETLK)),
    ROW(fcntl, IN(2), ONE(struct flock), .when = EQUAL(1, F_SETLKW)),
    ROW(fcntl, OUT(2), ONE(struct flock), .when = EQUAL(1, F_OFD_GETLK)),
    ROW(fcntl, IN(2), ONE(struct flock), .when = EQUAL(1, F_OFD_SETLK)),
    ROW(fcntl, IN(2), ONE(struct flock), .when = EQUAL(1, F_OFD_SETLKW)),
    ROW(fcntl, OUT(2), ONE(struct f_owner_ex), .when = EQUAL(1, F_GETOWN_EX)),
    ROW(fcntl, IN(2), ONE(struct f_owner_ex), .when = EQUAL(1, F_SETOWN_EX)),
    ROW(fcntl, OUT(2), ONE(uint64_t), .when = EQUAL(1, F_GET_RW_HINT)),
    ROW(fcntl, IN(2), ONE(uint64_t), .when = EQUAL(1, F_SET_RW_HINT)),
    ROW(truncate, TEXT(0)),
    ROW(getcwd, OUT(0), BYTES(1)),
    ROW(chdir, TEXT(0)),
    ROW(gettimeofday, OUT(0), ONE(struct timeval)),
    ROW(gettimeofday, OUT(1), ONE(struct timezone)),
    ROW(getrlimit, OUT(1), ONE(struct rlimit)),
    ROW(getrusage, OUT(1), ONE(struct rusage)),
    ROW(sysinfo, OUT(0), ONE(struct sysinfo)),
    ROW(times, OUT(0), ONE(struct tms)),
    ROW(ptrace, OUT(3), ONE(long), .when = EQUAL(0, PTRACE_PEEKTEXT)),
    ROW(ptrace, OUT(3), ONE(long), .when = EQUAL(0, PTRACE_PEEKDATA)),
    ROW(ptrace, OUT(3), ONE(long), .when = EQUAL(0, PTRACE_PEEKUSER)),
    ROW(ptrace, OUT(3), ONE(long), .when = EQUAL(0, PTRACE_GETEVENTMSG)),
#ifdef __x86_64__
    ROW(ptrace, OUT(3), ONE(struct user_regs_struct), .when = EQUAL(0, PTRACE_GETREGS)),
    ROW(ptrace, IN(3), ONE(struct user_regs_struct), .when = EQUAL(0, PTRACE_SETREGS)),
    ROW(ptrace, OUT(3), ONE(struct user_fpregs_struct), .when = EQUAL(0, PTRACE_GETFPREGS)),
    ROW(ptrace, IN(3), ONE(struct user_fpregs_struct), .when = EQUAL(0, PTRACE_SETFPREGS)),
#endif
    ROW(ptrace, OUT(3), ONE(siginfo_t), .when = EQUAL(0, PTRACE_GETSIGINFO)),
    ROW(ptrace, IN(3), ONE(kernel_siginfo), .when = EQUAL(0, PTRACE_SETSIGINFO)),
    ROW(ptrace, OUT(3), SIGNAL_SET(2), .when = EQUAL(0, PTRACE_GETSIGMASK)),
    ROW(ptrace, IN(3), SIGNAL_SET(2), .when = EQUAL(0, PTRACE_SETSIGMASK)),
    ROW(ptrace, OUT(3), BYTES(2), .when = EQUAL(0, TRACE_SYSCALL_INFO)),
    ROW(ptrace, OUT(3), ONE(struct iovec), .when = EQUAL(0, PTRACE_GETREGSET)),
    ROW(ptrace, OUT(FIELD(3, 0)), BYTES(FIELD(3, 8)), .when = EQUAL(0, PTRACE_GETREGSET)),
    ROW(ptrace, OUT(3), ONE(struct iovec), .when = EQUAL(0, PTRACE_SETREGSET)),
    ROW(ptrace, IN(FIELD(3, 0)), BYTES(FIELD(3, 8)), .when = EQUAL(0, PTRACE_SETREGSET)),
    ROW(syslog, OUT(1), BYTES(INT(2)), .when = EQUAL(0, SYSLOG_READ)),
    ROW(syslog, OUT(1), BYTES(INT(2)), .when = EQUAL(0, SYSLOG_READ_ALL)),
    ROW(syslog, OUT(1), BYTES(INT(2)), .when = EQUAL(0, SYSLOG_READ_CLEAR)),
    ROW(getgroups, OUT(1), ARRAY(INT(0), gid_t)),
    ROW(setgroups, IN(1), ARRAY(INT(0), gid_t)),
    ROW(getresuid, OUT(0), ONE(uid_t)),
    ROW(getresuid, OUT(1), ONE(uid_t)),
    ROW(getresuid, OUT(2), ONE(uid_t)),
    ROW(getresgid, OUT(0), ONE(gid_t)),
    ROW(getresgid, OUT(1), ONE(gid_t)),
    ROW(getresgid, OUT(2), ONE(gid_t)),
    CAPABILITY_ROWS(capget, OUT),
    CAPABILITY_ROWS(capset, IN),
    ROW(rt_sigpending, OUT(0), SIGNAL_SET(1)),
    ROW(rt_sigtimedwait, IN(0), SIGNAL_SET(3)),
    ROW(rt_sigtimedwait, OUT(1), ONE(siginfo_t)),
    ROW(rt_sigtimedwait, IN(2), TIMESPEC),
    ROW(rt_sigqueueinfo, IN(2), ONE(kernel_siginfo)),
    ROW(rt_sigsuspend, IN(0), SIGNAL_SET(1)),
    ROW(sigaltstack, IN(0), ONE(stack_t)), // the stack itself is checked when a signal uses it
    ROW(sigaltstack, OUT(1), ONE(stack_t)),
    ROW(statfs, TEXT(0)),
    ROW(statfs, OUT(1), ONE(struct statfs)),
    ROW(fstatfs, OUT(1), ONE(struct statfs)),
    ROW(sched_setparam, IN(1), ONE(int)),
    ROW(sched_getparam, OUT(1), ONE(int)),
    ROW(sched_setscheduler, IN(2), ONE(int)),
    ROW(sched_rr_get_interval, OUT(1), TIMESPEC),
    ROW(pivot_root, TEXT(0)),
    ROW(pivot_root, TEXT(1)),
    ROW(prctl, TEXT(1), .most = 15, .when = EQUAL(0, PR_SET_NAME)),
    ROW(prctl, OUT(1), ONE(char[16]), .when = EQUAL(0, PR_GET_NAME)),
    ROW(prctl, OUT(1), ONE(int), .when = EQUAL(0, PR_GET_PDEATHSIG)),
    ROW(prctl, OUT(1), ONE(int), .when = EQUAL(0, PR_GET_TSC)),
    ROW(prctl, OUT(1), ONE(int), .when = EQUAL(0, PR_GET_CHILD_SUBREAPER)),
    ROW(prctl, OUT(1), ONE(int *), .when = EQUAL(0, PR_GET_TID_ADDRESS)),
    ROW(prctl, OUT(1), BYTES(2), .when = EQUAL(0, PRCTL_GET_AUXV)),
    ROW(prctl, TEXT(4), .when = EQUAL(0, PRCTL_SET_VMA)),
    ROW(prctl, IN(2), BYTES(3), .when = EQUAL(0, PR_SET_MM), .also = EQUAL(1, PR_SET_MM_AUXV)),
    ROW(prctl, IN(2), BYTES(3), .when = EQUAL(0, PR_SET_MM), .also = EQUAL(1, PR_SET_MM_MAP)),
    ROW(prctl, IN(2), ONE(struct sock_fprog), .when = EQUAL(0, PR_SET_SECCOMP),
        .also = EQUAL(1, SECCOMP_MODE_FILTER)),
    ROW(prctl, INSTRUCTIONS(2), .when = EQUAL(0, PR_SET_SECCOMP),
        .also = EQUAL(1, SECCOMP_MODE_FILTER)),
    ROW(adjtimex, OUT(0), ONE(struct timex)),
    ROW(setrlimit, IN(1), ONE(struct rlimit)),
    ROW(chroot, TEXT(0)),
    ROW(acct, TEXT(0)),
    ROW(settimeofday, IN(0), ONE(struct timeval)),
    ROW(settimeofday, IN(1), ONE(struct timezone)),
    ROW(mount, TEXT(0)),
    ROW(mount, TEXT(1)),
    ROW(mount, TEXT(2)),
    ROW(mount, IN(4), ONE(char)), // only the file system knows how long its options are
    ROW(umount2, TEXT(0)),
    ROW(swapon, TEXT(0)),
    ROW(swapoff, TEXT(0)),
    ROW(reboot, TEXT(3), .most = 255, .when = EQUAL(2, LINUX_REBOOT_CMD_RESTART2)),
    ROW(sethostname, IN(0), BYTES(INT(1)), .limit = 64),
    ROW(setdomainname, IN(0), BYTES(INT(1)), .limit = 64),
    ROW(init_module, IN(0), BYTES(1)),
    ROW(init_module, TEXT(2)),
    ROW(delete_module, TEXT(0), .most = 55),
    ROW(quotactl, TEXT(1)),
    QUOTA_ROWS(quotactl, 0),
    ROW(setxattr, TEXT(0)),
    ROW(setxattr, TEXT(1)),
    ROW(setxattr, IN(2), BYTES(3)),
    ROW(lsetxattr, TEXT(0)),
    ROW(lsetxattr, TEXT(1)),
    ROW(lsetxattr, IN(2), BYTES(3)),
    ROW(fsetxattr, TEXT(1)),
    ROW(fsetxattr, IN(2), BYTES(3)),
    ROW(getxattr, TEXT(0)),
    ROW(getxattr, TEXT(1)),
    ROW(getxattr, OUT(2), BYTES(3)),
    ROW(lgetxattr, TEXT(0)),
    ROW(lgetxattr, TEXT(1)),
    ROW(lgetxattr, OUT(2), BYTES(3)),
    ROW(fgetxattr, TEXT(1)),
    ROW(fgetxattr, OUT(2), BYTES(3)),
    ROW(listxattr, TEXT(0)),
    ROW(listxattr, OUT(1), BYTES(2)),
    ROW(llistxattr, TEXT(0)),
    ROW(llistxattr, OUT(1), BYTES(2)),
    ROW(flistxattr, OUT(1), BYTES(2)),
    ROW(removexattr, TEXT(0)),
    ROW(removexattr, TEXT(1)),
    ROW(lremovexattr, TEXT(0)),
    ROW(lremovexattr, TEXT(1)),
    ROW(fremovexattr, TEXT(1)),
    // No wake or requeue: the thread that a release lets go on may free the word before that.
    FUTEX_WITH_TIMEOUT(FUTEX_WAIT, IN),
    FUTEX_WITH_TIMEOUT(FUTEX_WAIT_BITSET, IN),
    FUTEX_WITH_TIMEOUT(FUTEX_WAIT_REQUEUE_PI, IN),
    FUTEX_WITH_TIMEOUT(FUTEX_LOCK_PI, OUT),
    FUTEX_WITH_TIMEOUT(LOCK_PI2, OUT),
    ROW(futex, OUT(0), ONE(int), FUTEX(FUTEX_TRYLOCK_PI)),
    ROW(futex, OUT(0), ONE(int), FUTEX(FUTEX_UNLOCK_PI)),
    ROW(sched_setaffinity, IN(2), BYTES(UINT(1))),
    ROW(sched_getaffinity, OUT(2), BYTES(UINT(1))),
    ROW(io_setup, OUT(1), ONE(aio_context_t)),
    ROW(io_getevents, OUT(3), ARRAY(LONG(2), struct io_event)),
    ROW(io_getevents, IN(4), TIMESPEC),
    ROW(io_submit, IN(2), .shape = SHAPE_IOCBS, .count = LONG(1)),
    ROW(io_cancel, IN(1), ONE(struct iocb)),
    ROW(getdents64, OUT(1), BYTES(UINT(2))),
    ROW(semtimedop, IN(1), ARRAY(UINT(2), struct sembuf)),
    ROW(semtimedop, IN(3), TIMESPEC),
    ROW(timer_create, IN(1), ONE(struct sigevent)),
    ROW(timer_create, OUT(2), ONE(int)),
    ROW(timer_settime, IN(2), ONE(struct itimerspec)),
    ROW(timer_settime, OUT(3), ONE(struct itimerspec)),
    ROW(timer_gettime, OUT(1), ONE(struct itimerspec)),
    ROW(clock_settime, IN(1), TIMESPEC),
    ROW(clock_gettime, OUT(1), TIMESPEC),
    ROW(clock_getres, OUT(1), TIMESPEC),
    ROW(clock_nanosleep, IN(2), TIMESPEC),
    ROW(clock_nanosleep, OUT(3), TIMESPEC, .when = NONE_SET(1, TIMER_ABSTIME)),
    ROW(epoll_ctl, IN(3), ONE(struct epoll_event), .when = EQUAL(1, EPOLL_CTL_ADD)),
    ROW(epoll_ctl, IN(3), ONE(struct epoll_event), .when = EQUAL(1, EPOLL_CTL_MOD)),
    ROW(mbind, IN(3), NODES(4)),
    ROW(set_mempolicy, IN(1), NODES(2)),
    ROW(get_mempolicy, OUT(0), ONE(int)),
    ROW(get_mempolicy, OUT(1), NODES(2)),
    ROW(mq_open, TEXT(0)),
    ROW(mq_open, IN(3), ONE(struct mq_attr), .when = ANY_SET(1, O_CREAT)),
    ROW(mq_unlink, TEXT(0)),
    ROW(mq_timedsend, IN(1), BYTES(2)),
    ROW(mq_timedsend, IN(4), TIMESPEC),
    ROW(mq_timedreceive, OUT(1), BYTES(2)),
    ROW(mq_timedreceive, OUT(3), ONE(int)),
    ROW(mq_timedreceive, IN(4), TIMESPEC),
    ROW(mq_notify, IN(1), ONE(struct sigevent)),
    ROW(mq_getsetattr, IN(1), ONE(struct mq_attr)),
    ROW(mq_getsetattr, OUT(2), ONE(struct mq_attr)),
    ROW(kexec_load, IN(2), ARRAY(1, struct kexec_segment), .limit = KEXEC_SEGMENT_MAX),
    ROW(waitid, OUT(2), ONE(siginfo_t)),
    ROW(waitid, OUT(4), ONE(struct rusage)),
    ROW(add_key, TEXT(0)),
    ROW(add_key, TEXT(1)),
    ROW(add_key, IN(2), BYTES(3)),
    ROW(request_key, TEXT(0)),
    ROW(request_key, TEXT(1)),
    ROW(request_key, TEXT(2)),
    ROW(keyctl, TEXT(1), .when = EQUAL(0, KEYCTL_JOIN_SESSION_KEYRING)),
    ROW(keyctl, IN(2), BYTES(3), .when = EQUAL(0, KEYCTL_UPDATE)),
    ROW(keyctl, IN(2), BYTES(3), .when = EQUAL(0, KEYCTL_INSTANTIATE)),
    ROW(keyctl, IN(2), VECTORS(3), .when = EQUAL(0, KEYCTL_INSTANTIATE_IOV)),
    ROW(keyctl, OUT(2), BYTES(UINT(3)), .when = EQUAL(0, KEYCTL_DESCRIBE)),
    ROW(keyctl, OUT(2), BYTES(3), .when = EQUAL(0, KEYCTL_READ)),
    ROW(keyctl, OUT(2), BYTES(3), .when = EQUAL(0, KEYCTL_GET_SECURITY)),
    ROW(keyctl, OUT(1), BYTES(2), .when = EQUAL(0, KEYCTL_CAPABILITIES)),
    ROW(keyctl, TEXT(2), .when = EQUAL(0, KEYCTL_SEARCH)),
    ROW(keyctl, TEXT(3), .when = EQUAL(0, KEYCTL_SEARCH)),
    ROW(inotify_add_watch, TEXT(1)),
    ROW(migrate_pages, IN(2), NODES(1)),
    ROW(migrate_pages, IN(3), NODES(1)),
    ROW(openat, TEXT(1)),
    ROW(mkdirat, TEXT(1)),
    ROW(mknodat, TEXT(1)),
    ROW(fchownat, TEXT(1)),
    ROW(newfstatat, TEXT(1)),
    ROW(newfstatat, OUT(2), ONE(struct stat)),
    ROW(unlinkat, TEXT(1)),
    ROW(renameat, TEXT(1)),
    ROW(renameat, TEXT(3)),
    ROW(linkat, TEXT(1)),
    ROW(linkat, TEXT(3)),
    ROW(symlinkat, TEXT(0)),
    ROW(symlinkat, TEXT(2)),
    ROW(readlinkat, TEXT(1)),
    ROW(readlinkat, OUT(2), BYTES(INT(3))),
    ROW(fchmodat, TEXT(1)),
    ROW(faccessat, TEXT(1)),
    ROW(pselect6, OUT(1), DESCRIPTORS),
    ROW(pselect6, OUT(2), DESCRIPTORS),
    ROW(pselect6, OUT(3), DESCRIPTORS),
    ROW(pselect6, OUT(4), TIMESPEC),
    MASK_BEHIND(pselect6, 5),
    ROW(ppoll, OUT(0), ARRAY(UINT(1), struct pollfd)),
    ROW(ppoll, OUT(2), TIMESPEC),
    ROW(ppoll, IN(3), SIGNAL_SET(4)),
    ROW(get_robust_list, OUT(1), ONE(void *)),
    ROW(get_robust_list, OUT(2), ONE(size_t)),
    ROW(splice, OUT(1), ONE(off_t)),
    ROW(splice, OUT(3), ONE(off_t)),
    ROW(vmsplice, IN(1), VECTORS(2)), // or out, by which end of the pipe it is given
    ROW(move_pages, IN(2), ARRAY(1, void *)),
    ROW(move_pages, IN(3), ARRAY(1, int)),
    ROW(move_pages, OUT(4), ARRAY(1, int)),
    ROW(utimensat, TEXT(1)),
    ROW(utimensat, IN(2), ONE(struct timespec[2])),
    ROW(epoll_pwait, OUT(1), ARRAY(INT(2), struct epoll_event)),
    ROW(epoll_pwait, IN(4), SIGNAL_SET(5)),
    ROW(timerfd_settime, IN(2), ONE(struct itimerspec)),
    ROW(timerfd_settime, OUT(3), ONE(struct itimerspec)),
    ROW(timerfd_gettime, OUT(1), ONE(struct itimerspec)),
    RESULT(accept4, 1, 2),
    ROW(signalfd4, IN(1), SIGNAL_SET(2)),
    ROW(pipe2, OUT(0), ONE(int[2])),
    ROW(preadv, OUT(1), VECTORS(2)),
    ROW(pwritev, IN(1), VECTORS(2)),
    ROW(rt_tgsigqueueinfo, IN(3), ONE(kernel_siginfo)),
    ROW(perf_event_open, IN(0), ONE(first_perf_event_attr)),
    ROW(perf_event_open, IN(0), EXTENSIBLE(UINT(FIELD(0, 4)))),
    RECEIVED(recvmmsg, 3, OUT(1), .shape = SHAPE_MESSAGES, .count = UINT(2)),
    ROW(recvmmsg, OUT(4), TIMESPEC),
    ROW(fanotify_mark, TEXT(4), .when = NONE_SET(1, FAN_MARK_FLUSH)),
    ROW(prlimit64, IN(2), ONE(struct rlimit)),
    ROW(prlimit64, OUT(3), ONE(struct rlimit)),
    ROW(name_to_handle_at, TEXT(1)),
    ROW(name_to_handle_at, OUT(2), ONE(struct file_handle)),
    ROW(name_to_handle_at, OUT(2), ONE(struct file_handle), BYTES(UINT(FIELD(2, 0))),
        .limit = MAX_HANDLE_SZ),
    ROW(name_to_handle_at, OUT(3), ONE(int)),
    ROW(open_by_handle_at, IN(1), ONE(struct file_handle)),
    ROW(open_by_handle_at, IN(1), ONE(struct file_handle), BYTES(UINT(FIELD(1, 0))),
        .limit = MAX_HANDLE_SZ),
    ROW(clock_adjtime, OUT(1), ONE(struct timex)),
    ROW(sendmmsg, IN(1), .shape = SHAPE_MESSAGES, .count = UINT(2)),
    ROW(getcpu, OUT(0), ONE(int)),
    ROW(getcpu, OUT(1), ONE(int)),
    ROW(process_vm_readv, OUT(1), VECTORS(2)),
    ROW(process_vm_readv, IN(3), ARRAY(4, struct iovec), .limit = UIO_MAXIOV),
    ROW(process_vm_writev, IN(1), VECTORS(2)),
    ROW(process_vm_writev, IN(3), ARRAY(4, struct iovec), .limit = UIO_MAXIOV),
    ROW(kcmp, IN(4), ONE(epoll_slot), .when = EQUAL(2, COMPARE_EPOLL_TARGET)),
    ROW(finit_module, TEXT(1)),
    ROW(sched_setattr, IN(1), ONE(first_sched_attr)),
    ROW(sched_setattr, IN(1), EXTENSIBLE(UINT(FIELD(1, 0)))),
    ROW(sched_getattr, OUT(1), EXTENSIBLE(UINT(2))),
    ROW(renameat2, TEXT(1)),
    ROW(renameat2, TEXT(3)),
    ROW(seccomp, IN(2), ONE(struct sock_fprog), .when = EQUAL(0, SECCOMP_SET_MODE_FILTER)),
    ROW(seccomp, INSTRUCTIONS(2), .when = EQUAL(0, SECCOMP_SET_MODE_FILTER)),
    ROW(seccomp, IN(2), ONE(uint32_t), .when = EQUAL(0, SECCOMP_GET_ACTION_AVAIL)),
    ROW(seccomp, OUT(2), ONE(struct seccomp_notif_sizes),
        .when = EQUAL(0, SECCOMP_GET_NOTIF_SIZES)),
    ROW(getrandom, OUT(0), BYTES(1)),
    ROW(memfd_create, TEXT(0)),
    ROW(kexec_file_load, IN(3), BYTES(2)),
    ROW(bpf, IN(1), EXTENSIBLE(UINT(2))),
    ROW(execveat, TEXT(1)),
    ROW(execveat, IN(2), .shape = SHAPE_TEXTS),
    ROW(execveat, IN(3), .shape = SHAPE_TEXTS),
    ROW(copy_file_range, OUT(1), ONE(off_t)),
    ROW(copy_file_range, OUT(3), ONE(off_t)),
    ROW(preadv2, OUT(1), VECTORS(2)),
    ROW(pwritev2, IN(1), VECTORS(2)),
    ROW(statx, TEXT(1)),
    ROW(statx, OUT(4), ONE(struct statx)),
    ROW(io_pgetevents, OUT(3), ARRAY(LONG(2), struct io_event)),
    ROW(io_pgetevents, IN(4), TIMESPEC),
    MASK_BEHIND(io_pgetevents, 5),
    ROW(rseq, OUT(0), BYTES(UINT(1))),
    ROW(pidfd_send_signal, IN(2), ONE(kernel_siginfo)),
    ROW(io_uring_setup, OUT(1), ONE(ring_parameters)),
    ROW(io_uring_enter, IN(4), EXTENSIBLE(5), .when = ANY_SET(3, RING_ENTER_GETEVENTS)),
    ROW(io_uring_register, IN(2), VECTORS(3), .when = EQUAL(1, RING_BUFFERS)),
    ROW(io_uring_register, IN(2), ARRAY(UINT(3), int), .when = EQUAL(1, RING_FILES)),
    ROW(io_uring_register, IN(2), ONE(int), .when = EQUAL(1, RING_EVENTFD)),
    ROW(io_uring_register, OUT(2), ONE(ring_probe), .when = EQUAL(1, RING_PROBE)),
    ROW(open_tree, TEXT(1)),
    ROW(move_mount, TEXT(1)),
    ROW(move_mount, TEXT(3)),
    ROW(fsopen, TEXT(0)),
    ROW(fsconfig, TEXT(2)),
    ROW(fsconfig, TEXT(3), .when = EQUAL(1, CONFIG_STRING)),
    ROW(fsconfig, IN(3), BYTES(INT(4)), .when = EQUAL(1, CONFIG_BINARY)),
    ROW(fsconfig, TEXT(3), .when = EQUAL(1, CONFIG_PATH)),
    ROW(fsconfig, TEXT(3), .when = EQUAL(1, CONFIG_PATH_EMPTY)),
    ROW(fspick, TEXT(1)),
    ROW(clone3, IN(0), EXTENSIBLE(1)),
    ROW(clone3, CLONE_RESULT(pidfd, CLONE_PIDFD)),
    ROW(clone3, CLONE_RESULT(child_tid, CLONE_CHILD_SETTID)),
    ROW(clone3, CLONE_RESULT(parent_tid, CLONE_PARENT_SETTID)),
    ROW(openat2, TEXT(1)),
    ROW(openat2, IN(2), EXTENSIBLE(3)),
    ROW(faccessat2, TEXT(1)),
    ROW(process_madvise, IN(1), ARRAY(UINT(2), struct iovec), .limit = UIO_MAXIOV),
    ROW(epoll_pwait2, OUT(1), ARRAY(INT(2), struct epoll_event)),
    ROW(epoll_pwait2, IN(3), TIMESPEC),
    ROW(epoll_pwait2, IN(4), SIGNAL_SET(5)),
    ROW(mount_setattr, TEXT(1)),
    ROW(mount_setattr, IN(3), EXTENSIBLE(4)),
    QUOTA_ROWS(quotactl_fd, 1),
    ROW(landlock_create_ruleset, IN(0), EXTENSIBLE(1)),
    ROW(landlock_add_rule, IN(2), ONE(path_rule), .when = EQUAL(1, RULE_PATH_BENEATH)),
    ROW(landlock_add_rule, IN(2), ONE(port_rule), .when = EQUAL(1, RULE_NET_PORT)),
    ROW(futex_waitv, IN(0), ARRAY(UINT(1), futex_waiter), .limit = 128),
    ROW(futex_waitv, IN(3), TIMESPEC),
    ROW(cachestat, IN(1), ONE(cache_range)),
    ROW(cachestat, OUT(2), ONE(cache_status)),
    ROW(fchmodat2, TEXT(1)),
    ROW(futex_wait, IN(0), ONE(int)),
    ROW(futex_wait, IN(4), TIMESPEC),
    ROW(futex_requeue, IN(0), ONE(futex_waiter[2])),
    ROW(statmount, IN(0), ONE(uint32_t)),
    ROW(statmount, IN(0), EXTENSIBLE(UINT(FIELD(0, 0)))),
    ROW(statmount, OUT(1), BYTES(2)),
    ROW(listmount, IN(0), ONE(uint32_t)),
    ROW(listmount, IN(0), EXTENSIBLE(UINT(FIELD(0, 0)))),
    ROW(listmount, OUT(1), ARRAY(2, uint64_t)),
    ROW(lsm_get_self_attr, OUT(1), BYTES(UINT(FIELD(2, 0)))),
    ROW(lsm_get_self_attr, OUT(2), ONE(uint32_t)),
    ROW(lsm_set_self_attr, IN(1), EXTENSIBLE(UINT(2))),
    ROW(lsm_list_modules, OUT(0), BYTES(UINT(FIELD(1, 0)))),
    ROW(lsm_list_modules, OUT(1), ONE(uint32_t)),
    ROW(setxattrat, TEXT(1)),
    ROW(setxattrat, TEXT(3)),
    ROW(setxattrat, IN(4), EXTENSIBLE(5)),
    ROW(setxattrat, XATTR_VALUE(IN)),
    ROW(getxattrat, TEXT(1)),
    ROW(getxattrat, TEXT(3)),
    ROW(getxattrat, IN(4), EXTENSIBLE(5)),
    ROW(getxattrat, XATTR_VALUE(OUT)),
    ROW(listxattrat, TEXT(1)),
    ROW(listxattrat, OUT(3), BYTES(4)),
    ROW(removexattrat, TEXT(1)),
    ROW(removexattrat, TEXT(3)),
    ROW(open_tree_attr, TEXT(1)),
    ROW(open_tree_attr, IN(3), EXTENSIBLE(4)),
    ROW(file_getattr, TEXT(1)),
    ROW(file_getattr, OUT(2), EXTENSIBLE(3)),
    ROW(file_setattr, TEXT(1)),
    ROW(file_setattr, IN(2), EXTENSIBLE(3)),
    ROW(listns, IN(0), ONE(uint32_t)),
    ROW(listns, IN(0), EXTENSIBLE(UINT(FIELD(0, 0)))),
    ROW(listns, OUT(1), ARRAY(2, uint64_t)),
#ifdef __x86_64__
    ROW(open, TEXT(0)),
    ROW(stat, TEXT(0)),
    ROW(stat, OUT(1), ONE(struct stat)),
    ROW(lstat, TEXT(0)),
    ROW(lstat, OUT(1), ONE(struct stat)),
    ROW(poll, OUT(0), ARRAY(UINT(1), struct pollfd)),
    ROW(access, TEXT(0)),
    ROW(pipe, OUT(0), ONE(int[2])),
    ROW(select, OUT(1), DESCRIPTORS),
    ROW(select, OUT(2), DESCRIPTORS),
    ROW(select, OUT(3), DESCRIPTORS),
    ROW(select, OUT(4), ONE(struct timeval)),
    ROW(getdents, OUT(1), BYTES(UINT(2))),
    ROW(rename, TEXT(0)),
    ROW(rename, TEXT(1)),
    ROW(mkdir, TEXT(0)),
    ROW(rmdir, TEXT(0)),
    ROW(creat, TEXT(0)),
    ROW(link, TEXT(0)),
    ROW(link, TEXT(1)),
    ROW(unlink, TEXT(0)),
    ROW(symlink, TEXT(0)),
    ROW(symlink, TEXT(1)),
    ROW(readlink, TEXT(0)),
    ROW(readlink, OUT(1), BYTES(INT(2))),
    ROW(chmod, TEXT(0)),
    ROW(chown, TEXT(0)),
    ROW(lchown, TEXT(0)),
    ROW(utime, TEXT(0)),
    ROW(utime, IN(1), ONE(struct utimbuf)),
    ROW(mknod, TEXT(0)),
    ROW(ustat, OUT(1), ONE(kernel_ustat)),
    ROW(sysfs, TEXT(1), .when = EQUAL(0, SYSFS_INDEX)),
    ROW(modify_ldt, OUT(1), BYTES(2), .when = EQUAL(0, LDT_READ)),
    ROW(modify_ldt, IN(1), ONE(segment_descriptor), .when = EQUAL(0, LDT_WRITE_OLD)),
    ROW(modify_ldt, IN(1), ONE(segment_descriptor), .when = EQUAL(0, LDT_WRITE)),
    ROW(arch_prctl, OUT(1), ONE(long), .when = EQUAL(0, ARCH_GET_FS)),
    ROW(arch_prctl, OUT(1), ONE(long), .when = EQUAL(0, ARCH_GET_GS)),
    ROW(arch_prctl, OUT(1), ONE(long), .when = EQUAL(0, ARCH_XCOMP_SUPPORTED)),
    ROW(arch_prctl, OUT(1), ONE(long), .when = EQUAL(0, ARCH_XCOMP_PERMITTED)),
    ROW(arch_prctl, OUT(1), ONE(long), .when = EQUAL(0, ARCH_SHADOW_STACK_STATUS)),
    ROW(time, OUT(0), ONE(time_t)),
    ROW(epoll_wait, OUT(1), ARRAY(INT(2), struct epoll_event)),
    ROW(utimes, TEXT(0)),
    ROW(utimes, IN(1), ONE(struct timeval[2])),
    ROW(futimesat, TEXT(1)),
    ROW(futimesat, IN(2), ONE(struct timeval[2])),
    ROW(signalfd, IN(1), SIGNAL_SET(2)),
#endif
};
const size_t CALL_BUFFER_COUNT = sizeof CALL_BUFFERS / sizeof *CALL_BUFFERS;
