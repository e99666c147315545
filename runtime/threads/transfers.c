// Finishes a transfer that was partly done, or that was waiting on a socket with a time-out.
#include <fcntl.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>

#include "threads/transfers.h"

#define MOST_AT_ONCE (INT32_MAX & -PAGE) // the kernel moves no more in one call
#define MEMORY_DEVICES 1                 // the major number of /dev/zero and /dev/urandom

enum layout { OTHER, BUFFER, VECTORS, MESSAGE, MESSAGES };

static const struct kind {
    short events;
    u8 layout;
    u8 flags_argument; // 0 if it has none
} KINDS[] = {
    [SYS_read] = {POLLIN, BUFFER, 0},       [SYS_write] = {POLLOUT, BUFFER, 0},
    [SYS_readv] = {POLLIN, VECTORS, 0},     [SYS_writev] = {POLLOUT, VECTORS, 0},
    [SYS_recvfrom] = {POLLIN, BUFFER, 3},   [SYS_sendto] = {POLLOUT, BUFFER, 3},
    [SYS_recvmsg] = {POLLIN, MESSAGE, 2},   [SYS_sendmsg] = {POLLOUT, MESSAGE, 2},
    [SYS_recvmmsg] = {POLLIN, MESSAGES, 3}, [SYS_sendmmsg] = {POLLOUT, MESSAGES, 3},
    [SYS_accept] = {POLLIN, OTHER, 0},      [SYS_accept4] = {POLLIN, OTHER, 0},
    [SYS_connect] = {POLLOUT, OTHER, 0},    [SYS_sendfile] = {POLLOUT, OTHER, 0},
};

static struct kind kind_of(const struct call *call)
{
    return call->number < COUNT_OF(KINDS) ? KINDS[call->number] : (struct kind){0};
}

// Reading the clock before every transfer would be slow, so that starts with the first time-out.
static bool timeouts_in_use;

void note_socket_option(const struct call *call)
{
    int level = call->argument[1], option = call->argument[2];
    timeouts_in_use |= level == SOL_SOCKET && (option == SO_RCVTIMEO || option == SO_SNDTIMEO);
}

bool may_have_socket_timeout(const struct call *call)
{
    return timeouts_in_use && kind_of(call).events;
}

u64 control_size_of(const struct call *call)
{
    const u64 *a = call->argument;
    bool wanted = call->number == SYS_recvmsg && a[2] & MSG_WAITALL;
    return wanted && readable(a[1], sizeof(struct msghdr))
               ? ((const struct msghdr *)a[1])->msg_controllen
               : 0;
}

struct transfer {
    const struct thread *thread;
    const struct sleep *sleep;
    const struct call *call;
    struct kind kind;
    int file, flags;
    u64 timeout, deadline; // 0 for none
};

static bool interrupted(const struct transfer *transfer)
{
    return transfer->thread->signals_handled != transfer->sleep->signals_before;
}

int socket_option(int file, int name)
{
    int value;
    socklen_t size = sizeof value;
    return sys(getsockopt, file, SOL_SOCKET, name, &value, &size) ? -1 : value;
}

static u64 socket_timeout(int file, int name)
{
    struct timeval limit = {0};
    socklen_t size = sizeof limit;
    sys(getsockopt, file, SOL_SOCKET, name, &limit, &size);
    return min(limit.tv_sec, UINT32_MAX) * SECOND + limit.tv_usec * 1000;
}

// Gives poll's events, or else -EAGAIN at the deadline, or -EINTR after a signal of the program's.
static long await_socket(const struct transfer *transfer)
{
    struct pollfd wanted = {.fd = transfer->file, .events = transfer->kind.events};
    while (!interrupted(transfer)) {
        u64 remaining = transfer->deadline - min(transfer->deadline, monotonic_ns());
        struct timespec left = {remaining / SECOND, remaining % SECOND};
        long ready = sys(ppoll, &wanted, 1, transfer->timeout ? &left : NULL);
        if (ready != -EINTR)
            return ready ? wanted.revents : -EAGAIN;
    }
    return -EINTR;
}

// The next stretch of the caller's memory; empty if there is none.
static struct iovec rest_after(const struct transfer *transfer, u64 done)
{
    const u64 *a = transfer->call->argument;
    struct iovec buffer = {(void *)a[1], a[2]};
    const struct iovec *parts = &buffer;
    u64 count = transfer->kind.layout == BUFFER, room = MOST_AT_ONCE - min(done, MOST_AT_ONCE);
    if (transfer->kind.layout == VECTORS) {
        parts = (const void *)a[1];
        count = (u32)a[2];
    } else if (transfer->kind.layout == MESSAGE) {
        parts = ((const struct msghdr *)a[1])->msg_iov;
        count = ((const struct msghdr *)a[1])->msg_iovlen;
    }
    for (; count; count--, done -= parts++->iov_len)
        if (done < parts->iov_len)
            return (struct iovec){(char *)parts->iov_base + done, min(parts->iov_len - done, room)};
    return (struct iovec){0};
}

// A blocking send takes all that it is given. A receive waits for all, or for the low-water mark.
static long finish_on_stream(struct transfer *transfer, long done)
{
    bool sends = transfer->kind.events == POLLOUT;
    struct msghdr *given =
        transfer->call->number == SYS_recvmsg ? (void *)transfer->call->argument[1] : NULL;
    long enough = sends || transfer->flags & MSG_WAITALL
                      ? INT32_MAX
                      : socket_option(transfer->file, SO_RCVLOWAT);
    // Descriptors that come with the data end a receive.
    while (done < enough && !(given && given->msg_controllen && transfer->sleep->control_size &&
                              ((struct cmsghdr *)given->msg_control)->cmsg_type == SCM_RIGHTS)) {
        struct iovec rest = rest_after(transfer, done);
        if (sends) // its time-out counts from the last progress
            transfer->deadline = monotonic_ns() + transfer->timeout;
        long events = rest.iov_len ? await_socket(transfer) : -EAGAIN;
        if (events < 0 || (events & POLLERR && (sends || !(events & POLLIN))))
            break; // an error is for the program's next call
        struct msghdr message = {.msg_iov = &rest, .msg_iovlen = 1};
        if (given) {
            message.msg_control = given->msg_control;
            message.msg_controllen = transfer->sleep->control_size;
        }
        int flags = (transfer->flags & ~MSG_FASTOPEN) | MSG_DONTWAIT;
        long moved = sends ? sys(sendmsg, transfer->file, &message, flags | MSG_NOSIGNAL)
                           : sys(recvmsg, transfer->file, &message, flags);
        if (moved <= 0 && (moved != -EAGAIN || events & POLLERR))
            break;
        done += moved > 0 ? moved : 0;
        if (given && moved > 0 && message.msg_controllen)
            given->msg_controllen = message.msg_controllen;
        if (given && moved > 0)
            given->msg_flags |= message.msg_flags;
    }
    return done;
}

static long finish_messages(const struct transfer *transfer, long done)
{
    struct call call = *transfer->call;
    bool receives = call.number == SYS_recvmmsg;
    long wanted = min((u32)call.argument[2], UIO_MAXIOV);
    const struct timespec *left = receives ? (const void *)call.argument[4] : NULL;
    // recvmmsg keeps the interruption as the socket's error, for its next call.
    if (receives && done < wanted && !(transfer->flags & MSG_WAITFORONE))
        socket_option(transfer->file, SO_ERROR);
    while (done < wanted && !(transfer->flags & MSG_WAITFORONE) &&
           !(left && !left->tv_sec && !left->tv_nsec)) {
        long events = await_socket(transfer);
        call.argument[1] = transfer->call->argument[1] + done * sizeof(struct mmsghdr);
        call.argument[2] = wanted - done;
        call.argument[3] = transfer->flags | MSG_DONTWAIT | (receives ? 0 : MSG_NOSIGNAL);
        long moved = events < 0 || events & POLLERR ? 0 : perform(&call);
        if (moved <= 0 && moved != -EAGAIN)
            break;
        done += moved > 0 ? moved : 0;
    }
    return done;
}

// A signal cuts short a write to a pipe or a terminal, and a long read of zeros or random bytes.
static long finish_on_file(const struct transfer *transfer, long done)
{
    struct stat status;
    bool writes = transfer->kind.events == POLLOUT;
    if (sys(fstat, transfer->file, &status) ||
        !(writes ? S_ISFIFO(status.st_mode) || S_ISCHR(status.st_mode)
                 : S_ISCHR(status.st_mode) && status.st_rdev >> 8 == MEMORY_DEVICES)) {
        return done;
    }
    for (struct iovec rest;
         (rest = rest_after(transfer, done)).iov_len && !interrupted(transfer);) {
        long moved = writes ? sys(write, transfer->file, rest.iov_base, rest.iov_len)
                            : sys(read, transfer->file, rest.iov_base, rest.iov_len);
        if (moved <= 0 && moved != -EINTR)
            break;
        done += moved > 0 ? moved : 0;
    }
    return done;
}

static long finish_random(const struct transfer *transfer, long done)
{
    const u64 *a = transfer->call->argument;
    for (long size = min(a[1], MOST_AT_ONCE), moved; done < size && !interrupted(transfer);
         done += moved)
        if ((moved = sys(getrandom, a[0] + done, size - done, a[2])) <= 0)
            break;
    return done;
}

// Gives a count or the call's whole result. The call is not left to wait, for it would start its
// time-out afresh.
static long retry_when_ready(const struct transfer *transfer)
{
    struct call call = *transfer->call;
    if (transfer->kind.flags_argument)
        call.argument[transfer->kind.flags_argument] |= MSG_DONTWAIT;
    for (;;) {
        long result = await_socket(transfer);
        if (result < 0)
            return result == -EAGAIN && call.number == SYS_connect ? -EINPROGRESS : result;
        if (!transfer->kind.flags_argument)
            return START_OVER;
        bool failing = result & POLLERR;
        if ((result = perform(&call)) != -EAGAIN)
            return result;
        if (failing)
            return START_OVER;
    }
}

long finish_transfer(const struct thread *thread, const struct sleep *sleep,
                     const struct call *call, long result)
{
    struct transfer transfer = {thread, sleep, call, kind_of(call), .file = call->argument[0]};
    if (call->number == SYS_getrandom && result > 0)
        return finish_random(&transfer, result);
    if (!transfer.kind.events)
        return result == -EINTR ? START_OVER : result;
    if (transfer.kind.flags_argument)
        transfer.flags = call->argument[transfer.kind.flags_argument];
    if (result > 0 && (transfer.kind.layout == OTHER || transfer.flags & (MSG_DONTWAIT | MSG_OOB) ||
                       sys(fcntl, transfer.file, F_GETFL) & O_NONBLOCK)) {
        return result;
    }
    int type = socket_option(transfer.file, SO_TYPE);
    if (type < 0)
        return result > 0 ? finish_on_file(&transfer, result) : START_OVER;
    if (type == SOCK_STREAM && transfer.kind.layout == MESSAGES) // the last may be sent in part
        transfer.kind = (struct kind){transfer.kind.events, OTHER, 0};

    bool sends = transfer.kind.events == POLLOUT;
    transfer.timeout = socket_timeout(transfer.file, sends ? SO_SNDTIMEO : SO_RCVTIMEO);
    transfer.deadline = (sleep->began_ns ?: monotonic_ns()) + transfer.timeout;
    if (result == -EINTR && (result = retry_when_ready(&transfer)) <= 0)
        return result;
    if (transfer.kind.layout == MESSAGES)
        return finish_messages(&transfer, result);
    if (type != SOCK_STREAM || (!sends && transfer.flags & MSG_ERRQUEUE))
        return result;
    if (!sends && transfer.flags & MSG_PEEK)
        return transfer.flags & MSG_WAITALL && rest_after(&transfer, result).iov_len ? START_OVER
                                                                                     : result;
    return finish_on_stream(&transfer, result);
}
