// An fd_set is too short once the process has more than 1,024 descriptors, and not before.
#include "case.h"
#include <sys/resource.h>
#include <sys/select.h>
#include <unistd.h>

int main(void)
{
    struct rlimit limit;
    require(!getrlimit(RLIMIT_NOFILE, &limit));
    limit.rlim_cur = 2048;
    require(!setrlimit(RLIMIT_NOFILE, &limit));
    fd_set *set = calloc(1, sizeof *set), *whole = calloc(1, 2048 / 8);
    struct timeval now = {0};
    require(!select(opaque(2048), set, NULL, NULL, &now));

    require(dup2(1, 1500) == 1500);
    require(!select(opaque(1024), set, NULL, NULL, &now));
    require(!select(opaque(1 << 20), whole, NULL, NULL, &now));
    sink(select(opaque(1501), set, NULL, NULL, &now));                         // @error ABW
    sink(pselect(opaque(1025), NULL, set, NULL, &(struct timespec){0}, NULL)); // @error ABW
    require(dup2(1, 1024) == 1024);
    sink(select(opaque(1 << 20), NULL, NULL, set, &now)); // @error ABW
    return 0;
}
