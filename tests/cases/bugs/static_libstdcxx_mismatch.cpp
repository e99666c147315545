// The operators are inside the program, but are the library's.
// @flags -static-libstdc++
// @levels O2
#include "case.h"

int main()
{
    int *many = opaque(new int[4]); // @allocated 1
    delete many;                    // @error FMM
    int *one = opaque(new int);     // @allocated 2
    free(one);                      // @error FMM
    return 0;
}
