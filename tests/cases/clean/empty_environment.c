// A child that is given an empty environment sees an empty one.
#include "case.h"
#include <unistd.h>

extern char **environ;

int main(int argc, char **argv)
{
    if (argc == 1)
        execve(argv[0], (char *[]){argv[0], "again", NULL}, (char *[]){NULL});
    printf("%d, %s\n", argc, environ[0] ? environ[0] : "no variables");
    return 0;
}
