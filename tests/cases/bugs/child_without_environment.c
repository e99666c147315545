// The error is in a program that was executed with an empty environment.
#include "case.h"
#include <unistd.h>

int main(int argc, char **argv)
{
    if (argc == 1)
        execve(argv[0], (char *[]){argv[0], "again", NULL}, (char *[]){NULL});
    char *name = malloc(5); // @allocated
    opaque(name)[5] = 0;    // @error ABW
    sink(name);
    return 0;
}
