// Requests to the adidbg that started the run. If it has gone they fail at once.
#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "base/sigmask.h"
#include "base/state.h"
#include "journal/client.h"

union descriptor_message {
    struct cmsghdr head;
    char bytes[CMSG_SPACE(sizeof(int))];
};

#define RETRIED(call)                                                                              \
    ({                                                                                             \
        long result;                                                                               \
        while ((result = call) == -EINTR)                                                          \
            ;                                                                                      \
        result;                                                                                    \
    })

static long connect_to_adidbg(bool invite_tracer, int flags)
{
    long socket = sys(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | flags, 0);
    if (failed(socket))
        return socket;
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    copy_bytes(address.sun_path + 1, settings.socket, sizeof settings.socket);
    u64 length = offsetof(struct sockaddr_un, sun_path) + 1 + sizeof settings.socket;

    // Anyone may take the name once adidbg has gone, and a patch is code.
    struct ucred peer = {.uid = -1};
    socklen_t size = sizeof peer;
    if (RETRIED(sys(connect, socket, &address, length)) ||
        sys(getsockopt, socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) ||
        (peer.uid != settings.uid && peer.uid != sys(geteuid))) {
        sys(close, socket);
        return -ECONNREFUSED;
    }
    // Under Yama only an ancestor may trace, and the tracer will be a child of adidbg's.
    if (invite_tracer)
        sys(prctl, PR_SET_PTRACER, peer.pid);
    return socket;
}

// Gives the descriptor that came with the answer, -ENOENT if none did, or another error.
static long ask_for(u32 what, const struct iovec *payload, u32 count, long file, void *reply,
                    long reply_size)
{
    long socket = connect_to_adidbg(what == ASK_ACTION || what == ASK_FOLLOW, 0);
    if (failed(socket))
        return socket;

    struct request request = {.ask = what, .pid = sys(getpid)};
    copy_bytes(request.token, settings.token, sizeof request.token);
    struct iovec parts[4] = {{&request, sizeof request}};
    copy_bytes(parts + 1, payload, count * sizeof *payload);

    union descriptor_message control = {.head = {CMSG_LEN(sizeof(int)), SOL_SOCKET, SCM_RIGHTS}};
    int *descriptor = (int *)CMSG_DATA(&control.head);
    *descriptor = file;
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = 1 + count};
    if (file >= 0) {
        message.msg_control = &control;
        message.msg_controllen = sizeof control;
    }
    long answer = -ECONNRESET;
    if (!failed(RETRIED(sys(sendmsg, socket, &message, MSG_NOSIGNAL))) && what != ASK_KEEP) {
        parts[0] = (struct iovec){reply ?: request.token, reply_size};
        message = (struct msghdr){.msg_iov = parts,
                                  .msg_iovlen = 1,
                                  .msg_control = &control,
                                  .msg_controllen = sizeof control};
        if (RETRIED(sys(recvmsg, socket, &message, MSG_CMSG_CLOEXEC)) == reply_size)
            answer = message.msg_controllen ? *descriptor : -ENOENT;
    }
    sys(close, socket);
    return answer;
}

static long ask(u32 what, const struct iovec *payload, u32 count, long file, u8 *byte)
{
    return ask_for(what, payload, count, file, byte, 1);
}

long ask_with_memory(u32 what, const void *question, u64 size, void *answer, u64 answer_size)
{
    u64 mask = block_signals();
    // Not /proc/self, which has no memory once the first thread has ended.
    long memory = sys(openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC);
    long result = memory;
    if (!failed(memory)) {
        struct iovec payload = {(void *)question, size};
        result = ask_for(what, &payload, 1, memory, answer, answer_size);
        result = result == -ENOENT ? 0 : result;
        sys(close, memory);
    }
    set_signal_mask(mask);
    if (failed(result))
        fill_bytes(answer, 0, answer_size);
    return result;
}

bool wake_adidbg(void)
{
    long socket = connect_to_adidbg(false, SOCK_NONBLOCK);
    if (!failed(socket))
        sys(close, socket);
    return !failed(socket);
}

long ask_for_patch(long file, const char *path, bool lazy)
{
    return ask(lazy ? ASK_LAZY_PATCH : ASK_PATCH, &(struct iovec){(void *)path, text_length(path)},
               1, file, NULL);
}

void ask_to_follow(void)
{
    u32 thread = sys(gettid);
    ask(ASK_FOLLOW, &(struct iovec){&thread, sizeof thread}, 1, -1, NULL);
}

void ask_for_leak_search(const struct exit_state *exit_state, long memory)
{
    ask(ASK_LEAKS, &(struct iovec){(void *)exit_state, sizeof *exit_state}, 1, memory, NULL);
}

bool ask_to_append(const struct iovec *parts, u32 count)
{
    u8 refused = true;
    ask(ASK_APPEND, parts, count, -1, &refused);
    return !refused;
}

long ask_for_shared_file(u32 which) { return ask(which, NULL, 0, -1, NULL); }

void ask_to_keep(long file, const char *identity)
{
    ask(ASK_KEEP, &(struct iovec){(void *)identity, text_length(identity)}, 1, file, NULL);
}

u8 ask_for_action(const struct query *query)
{
    u8 action = ACTION_GO_ON;
    ask(ASK_ACTION, &(struct iovec){(void *)query, sizeof *query}, 1, -1, &action);
    return action;
}
