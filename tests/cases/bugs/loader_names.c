// Names that only the dynamic loader reads are freed, or have no terminator.
#define _GNU_SOURCE
#include "case.h"
#include <dlfcn.h>

int main(void)
{
    char *gone = opaque(strdup("no_such_name")), *cut = memcpy(malloc(4), "puts", 4);
    free(opaque(gone));
    sink(dlmopen(LM_ID_BASE, gone, RTLD_NOW));       // @error FMR
    sink(dlsym(RTLD_DEFAULT, gone));                 // @error FMR
    sink(dlsym(RTLD_NEXT, opaque(cut)));             // @error ABR
    sink(dlvsym(RTLD_DEFAULT, gone, "GLIBC_2.2.5")); // @error FMR
    sink(dlvsym(RTLD_DEFAULT, "puts", gone));        // @error FMR
    return 0;
}
