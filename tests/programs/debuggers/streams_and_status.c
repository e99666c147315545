// Passes its input through a child, and exits with the child's status or by a signal.
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    char *text = calloc(1, 32);
    int status, size = read(0, text, 31);
    if (!fork()) {
        write(1, text, size);
        free(text);
        _exit(7);
    }
    wait(&status);
    free(text);
    write(2, "parent\n", 7);
    if (argc > 1)
        raise(SIGUSR1);
    _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 1);
}
