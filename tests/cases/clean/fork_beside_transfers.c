// Forks neither cut short another thread's transfer nor keep its socket's time-out from expiring.
// @flags -pthread
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"

enum { BIG = 1 << 20 };
enum { WHOLE, WHOLE_MESSAGE, DATAGRAMS, SILENT, HALF, SENT, GATHERED, PIPED, JOBS };
static int ends[JOBS][2];
static char pattern[BIG], text[JOBS][9];
static volatile long results[JOBS];

static void *work(void *argument)
{
    long job = (long)argument, result;
    int end = ends[job][0];
    struct iovec parts[] = {{text[job], 2}, {text[job] + 2, 6}};
    struct iovec halves[] = {{pattern, BIG / 2}, {pattern + BIG / 2, BIG / 2}};
    struct mmsghdr two[] = {{{.msg_iov = parts, .msg_iovlen = 1}},
                            {{.msg_iov = parts + 1, .msg_iovlen = 1}}};
    if (job == SILENT || job == HALF)
        setsockopt(end, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0, 300000}, 16);
    if (job == WHOLE || job == HALF)
        result = recv(end, text[job], 8, MSG_WAITALL);
    else if (job == WHOLE_MESSAGE)
        result = recvmsg(end, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_WAITALL);
    else if (job == DATAGRAMS)
        result = recvmmsg(end, two, 2, 0, NULL);
    else if (job == SILENT)
        result = read(end, text[job], 8);
    else
        result = job == SENT       ? send(end, pattern, BIG, 0)
                 : job == GATHERED ? writev(end, halves, 2)
                                   : write(end, pattern, BIG);
    results[job] = result < 0 ? -errno : result;
    shutdown(end, SHUT_WR);
    return NULL;
}

int main(void)
{
    pthread_t threads[JOBS];
    sigset_t child_ended; // which can cut a transfer short by itself
    require(!sigemptyset(&child_ended) && !sigaddset(&child_ended, SIGCHLD));
    require(!sigprocmask(SIG_BLOCK, &child_ended, NULL));
    for (int i = 0; i < BIG; i++)
        pattern[i] = i % 251;
    for (long job = 0; job < JOBS; job++) {
        int pair[2], type = job == DATAGRAMS ? SOCK_DGRAM : SOCK_STREAM;
        require(!(job == PIPED ? pipe(pair) : socketpair(AF_UNIX, type, 0, pair)));
        ends[job][0] = pair[1], ends[job][1] = pair[0];
        if (job <= DATAGRAMS || job == HALF)
            require(write(ends[job][1], "abcd", 4) == 4);
        pthread_create(&threads[job], NULL, work, (void *)job);
    }
    for (int forks = 0; !results[SILENT] || !results[HALF]; forks++) {
        require(forks < 1000);
        usleep(20000);
        if (!fork())
            _exit(0);
        wait(NULL);
    }
    for (int job = 0; job < JOBS; job++) {
        static char copy[BIG];
        if (job <= DATAGRAMS)
            require(write(ends[job][1], "efgh", 4) == 4);
        for (long got = 0, now; job >= SENT && got < BIG; got += now) {
            require(!results[job] || results[job] == BIG);
            require((now = read(ends[job][1], copy + got, BIG - got)) > 0);
        }
        require(job < SENT || !memcmp(copy, pattern, BIG));
        pthread_join(threads[job], NULL);
        printf("%d: %ld %s\n", job, results[job], text[job]);
    }
}
