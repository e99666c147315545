// A limit on data leaves room to track a large block.
#include <sys/resource.h>

#include "case.h"

int main(void)
{
    require(!setrlimit(RLIMIT_DATA, &(struct rlimit){32 << 20, 32 << 20}));
    char *block = opaque((char *)malloc(1 << 20)); // @allocated
    block[1 << 20] = 1;                            // @error ABW
    sink(block);
}
