// Does what its argument says, then makes one error five times.
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>
int main(int argc, char **argv)
{
    const char *how = argv[argc - 1];
    if (!strcmp(how, "small-pages") && prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0))
        return 3;
    if (!strcmp(how, "another-user") && geteuid() == 0 && setuid(65534))
        return 3;
    if (!strcmp(how, "no-file-may-grow"))
        setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
    if (!strcmp(how, "no-descriptors")) {
        setrlimit(RLIMIT_NOFILE, &(struct rlimit){16, 16});
        while (open("/dev/null", O_RDONLY) >= 0) {}
    }
    if (!strcmp(how, "low-mapping"))
        strcpy(mmap((void *)0x90000000, 4096, 3, MAP_PRIVATE | MAP_ANON | MAP_FIXED, -1, 0), how);
    for (int i = 0; i < 100000; i++)
        memset(malloc(100), 1, 100);
    volatile char *freed = malloc(10);
    free((void *)freed);
    for (int i = 0; i < 5; i++)
        freed[1] = 1;
    if (!strcmp(how, "killed"))
        raise(SIGKILL);
    if (!strcmp(how, "all-killed"))
        kill(0, SIGKILL);
    return 0;
}
