// In strict mode a worker may read, write and end. Any other call is answered by SIGKILL.
#include <sys/wait.h>
#include <unistd.h>

#include "case.h"
#include "filter.h"

static int run_worker(int misbehaves)
{
    int status;
    if (!fork()) {
        free(opaque(malloc(1))); // glibc now has 128 KiB in hand
        require(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_STRICT));
        for (size_t size = 8; size < 20000; size *= 2)
            free(opaque(strcpy(malloc(size), "worked\n")));
        sink(write(1, strdup("worked\n"), 7));
        syscall(misbehaves ? SYS_getppid : SYS_exit, 5);
    }
    require(wait(&status) > 0);
    return status;
}

int main(void)
{
    int obeyed = run_worker(0), misbehaved = run_worker(1);
    printf("%#x %#x\n", obeyed, misbehaved);
}
