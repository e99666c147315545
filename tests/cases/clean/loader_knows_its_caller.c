// dlopen and dlsym go by their caller's module: for $ORIGIN, and for where RTLD_NEXT starts.
// @plugin
// @flags -D_GNU_SOURCE
#include "case.h"
#include <dlfcn.h>

#ifdef PLUGIN

void *open_beside(const char *name) { return opaque(dlopen(name, RTLD_NOW)); }
void *open_beside_in_base(const char *name) { return opaque(dlmopen(LM_ID_BASE, name, RTLD_NOW)); }

#else

#ifdef __aarch64__
#define FIRST_VERSION "GLIBC_2.17"
#else
#define FIRST_VERSION "GLIBC_2.2.5"
#endif

int main(int argc, char **argv)
{
    void *plugin = dlopen(strdup(argv[argc - 1]), RTLD_NOW);
    char *beside;
    require(plugin && asprintf(&beside, "$ORIGIN%s", strrchr(argv[argc - 1], '/')) > 0);
    void *(*open_beside)(const char *) = dlsym(plugin, strdup("open_beside"));
    void *(*open_beside_in_base)(const char *) = dlsym(plugin, "open_beside_in_base");
    require(open_beside(beside) == plugin && open_beside_in_base(beside) == plugin);
    require(dlsym(RTLD_NEXT, strdup("puts")) == puts);
    require(dlvsym(RTLD_NEXT, strdup("puts"), strdup(FIRST_VERSION)) == puts);
    require(dlopen(NULL, RTLD_NOW));
    puts("done");
    return 0;
}

#endif
