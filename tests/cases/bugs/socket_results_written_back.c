// The kernel writes to the lengths that it is given, and reads getsockopt's even with no buffer.
// @levels O2
#include "../../../runtime/include/adi.h"
#include "case.h"
#include <sys/socket.h>

int main(void)
{
    int ends[2];
    require(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    struct msghdr *message = calloc(1, sizeof *message);
    socklen_t *length = calloc(1, sizeof *length), *gone = calloc(1, sizeof *gone);
    struct sockaddr address;
    adi_protect(message);
    adi_protect(length);
    free(opaque(gone));

    require(!sendmsg(ends[1], message, 0));
    sink(recvmsg(ends[0], message, 0));                         // @error PMW
    sink(getsockname(ends[0], &address, length));               // @error PMW
    sink(getsockopt(ends[0], SOL_SOCKET, SO_TYPE, NULL, gone)); // @error FMR
    return 0;
}
