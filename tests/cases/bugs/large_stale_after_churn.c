// Hundreds of large blocks come and go before the pointer is used.
// @levels O2
#include "case.h"

int main(void)
{
    char *frame = opaque(malloc(300000)); // @allocated
    free(opaque(frame));                  // @freed
    for (int i = 0; i < 600; i++)
        free(opaque(malloc(300000)));
    sink(*frame); // @error FMR
    return 0;
}
