// execve answers a wild path, list or string with EFAULT.
#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "case.h"

#define REFUSED(...) require(syscall(SYS_execve, __VA_ARGS__) == -1 && errno == EFAULT)

int main(void)
{
    char *page = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    require(!mprotect(page + 4096, 4096, PROT_NONE));
    char *good[] = {"true", NULL}, *wild[] = {"A=1", (char *)8, NULL};
    REFUSED(NULL, good, good);
    REFUSED("/bin/true", wild, good);
    REFUSED("/bin/true", good, wild);
    REFUSED("/bin/true", good, 8);
    char *unended = memcpy(page + 4096 - 5, "LD_AU", 5), *with_unended[] = {unended, NULL};
    REFUSED("/bin/true", good, with_unended);
    REFUSED(unended, good, good);
    char **unended_list = (char **)(page + 4096) - 1;
    *unended_list = "A=1";
    REFUSED("/bin/true", good, unended_list);
    puts("refused");
}
