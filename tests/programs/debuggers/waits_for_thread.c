// Waits for a thread that ends with an overflow.
#include <pthread.h>
static void *work(void *unused)
{
    volatile char *block = __builtin_malloc(8);
    for (int i = 0; i < 150; i++)
        block[i % 8] = i;
    block[8] = 1;
    return unused;
}
int main(void)
{
    pthread_t thread;
    pthread_create(&thread, NULL, work, __builtin_malloc(1));
    return pthread_join(thread, NULL);
}
