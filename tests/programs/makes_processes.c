// Makes a process, or executes itself, in the way that argv[1] names.
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    char *block = malloc(8);
    if (argc < 2)
        return 0;
    signal(SIGUSR1, SIG_IGN);
    if (!strcmp(argv[1], "exec"))
        execl(argv[0], argv[0], NULL);
    if (!strcmp(argv[1], "vfork") && !vfork())
        _exit(0);
    if (!strcmp(argv[1], "fork") && !fork()) // fork
        _exit(0);                            // child
    wait(NULL);                              // parent
    free(block);
    return 0;
}
