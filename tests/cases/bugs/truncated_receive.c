// Only TCP discards what is received with MSG_TRUNC. Other sockets fill the buffer.
#define _GNU_SOURCE
#include "case.h"
#include <sys/socket.h>

int main(void)
{
    char *small = opaque(malloc(12));
    struct iovec part = {.iov_base = small, .iov_len = 13};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
    int packets[2], stream[2], tcp = socket(AF_INET, SOCK_STREAM, 0);
    require(!socketpair(AF_UNIX, SOCK_DGRAM, 0, packets));
    require(!socketpair(AF_UNIX, SOCK_STREAM, 0, stream));
    for (int i = 0; i < 3; i++)
        require(send(packets[1], "thirteen long", 13, 0) == 13);
    require(send(stream[1], "thirteen long", 13, 0) == 13);

    sink(recv(packets[0], small, opaque(13), MSG_TRUNC));           // @error ABW
    sink(recvmsg(packets[0], &message.msg_hdr, MSG_TRUNC));         // @error ABW
    sink(recvmmsg(packets[0], &message, 1, MSG_TRUNC, NULL));       // @error ABW
    sink(recv(stream[0], small, opaque(13), MSG_TRUNC));            // @error ABW
    sink(recvmsg(tcp, &message.msg_hdr, MSG_TRUNC | MSG_ERRQUEUE)); // @error ABW
    return 0;
}
