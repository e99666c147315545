// The pc has no version, so neither has an address that generated code computes from it.
#include "case.h"
#include <sys/mman.h>
#include <unistd.h>

int main(void)
{
    static const uint32_t code[] = {
        0x10000061, // adr x1, .+12
        0xb9400020, // ldr w0, [x1]
        0xd65f03c0, // ret
        42,
    };
    long page = getpagesize();
    char *block = memcpy(aligned_alloc(page, page), code, sizeof code);
    __builtin___clear_cache(block, block + sizeof code);
    require(!mprotect(block, page, PROT_READ | PROT_EXEC));
    require(((int (*)(void))block)() == 42);
    require(!mprotect(block, page, PROT_READ | PROT_WRITE));
    free(block);
    return 0;
}
