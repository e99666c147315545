// One of the buffers given to writev has been freed.
#include "case.h"
#include <fcntl.h>
#include <sys/uio.h>

int main(void)
{
    char *body = strdup("hello"); // @allocated
    struct iovec parts[] = {{"head", 4}, {opaque(body), 5}};
    free(body);                                                 // @freed
    ssize_t sent = writev(open("/dev/null", O_WRONLY), parts, 2); // @error FMR
    sink(sent);
    return 0;
}
