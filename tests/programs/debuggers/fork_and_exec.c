// Overflows a block in a forked child, again after its exec, and in the parent.
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>
char *volatile block;
int main(int argc, char **argv)
{
    block = malloc(3);
    if (argc > 1)
        return block[4] = 0;
    if (!fork()) {
        block[5] = 1;
        execl(argv[0], argv[0], "child", (char *)0);
    }
    wait(0);
    block[3] = 1;
    block = 0;
    return 0;
}
