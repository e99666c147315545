// Uses a thread and a fork; to be linked statically.
#include "overflow.h"
#include <pthread.h>
#include <sys/wait.h>
#include <unistd.h>
static void *work(void *text) { return strdup(text); }
int main(int argc, char **argv)
{
    pthread_t thread;
    char *text;
    pthread_create(&thread, NULL, work, "text");
    pthread_join(thread, (void **)&text);
    if (!fork())
        _exit(text[0] = 0);
    wait(NULL);
    puts(text);
    if (argc > 1)
        strcpy(text, argv[1]);
}
