// Threads that are cancelled in a tight loop of system calls run their destructors.
// @flags -pthread
#include "case.h"
#include <atomic>
#include <fcntl.h>
#include <pthread.h>
#include <unistd.h>
#include <vector>

static std::atomic<int> started, destroyed;

struct Guard {
    ~Guard() { destroyed++; }
};

static void *spin(void *file)
{
    Guard guard;
    std::vector<char> buffer(3000);
    started++;
    for (;;)
        sink(read((intptr_t)file, buffer.data(), buffer.size()));
}

int main()
{
    intptr_t file = open("/dev/null", O_RDONLY);
    for (int round = 1; round <= 100; round++) {
        pthread_t thread;
        require(pthread_create(&thread, nullptr, spin, (void *)file) == 0);
        while (started < round)
            usleep(50);
        require(pthread_cancel(thread) == 0 && pthread_join(thread, nullptr) == 0);
    }
    printf("%d destroyed\n", destroyed.load());
}
