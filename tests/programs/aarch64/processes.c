// Reads a freed block in a forked child, and then executes its arguments, if there are any.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    char *volatile name = strdup("parent");
    if (!fork()) {
        strcpy(name, "child");
        free(name);
        _exit(name[0]); // in the child
    }
    wait(NULL);
    puts(name);
    fflush(stdout);
    if (argc > 1) {
        execv(argv[1], argv + 1);
        perror("execv");
    }
    return argc > 1;
}
