// A request to cancel comes while the buffers of the thread's system call are being checked.
// @flags -pthread
// @levels O2
#include "case.h"
#include <pthread.h>
#include <sys/uio.h>
#include <unistd.h>

#define PARTS 1000

static int ends[2];
static struct iovec parts[PARTS];
static _Atomic int has_started;

static void *wait_for_input(void *unused)
{
    has_started = 1;
    readv(ends[0], parts, PARTS);
    return NULL;
}

int main(void)
{
    require(!pipe(ends));
    char *buffer = malloc(60000);
    for (int i = 0; i < PARTS; i++)
        parts[i] = (struct iovec){buffer, 60000};
    for (int turn = 0; turn < 20; turn++) {
        pthread_t thread;
        void *result;
        has_started = 0;
        require(!pthread_create(&thread, NULL, wait_for_input, NULL));
        while (!has_started)
            usleep(1);
        require(!pthread_cancel(thread) && !pthread_join(thread, &result));
        require(result == PTHREAD_CANCELED);
    }
    free(buffer);
    return 0;
}
