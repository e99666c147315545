// Overflows one block from a second thread, and then from main.
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

static void *overflow(void *block)
{
    ((char *)block)[8] = 1; // thread
    return 0;
}

int main(void)
{
    pthread_t thread;
    char *block = malloc(8);
    pthread_create(&thread, 0, overflow, block);
    pthread_join(thread, 0);
    block[8] = 2; // main
    _exit(0);
}
