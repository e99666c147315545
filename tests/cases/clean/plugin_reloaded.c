// Threads with small stacks load and unload a library; then it is loaded into new namespaces.
// @plugin
// @flags -pthread -ldl -D_GNU_SOURCE
#include "case.h"

#ifdef PLUGIN
static __thread char calls[300];

size_t measure(const char *text)
{
    char *copy = strdup(text);
    size_t length = strlen(opaque(copy)) + calls[0]++ * 0;
    free(copy);
    return length;
}
#else
#include <dlfcn.h>
#include <pthread.h>

static void use(void *plugin)
{
    require(plugin != NULL);
    size_t (*measure)(const char *) = dlsym(plugin, "measure");
    require(measure("seven..") == 7 && dlclose(plugin) == 0);
}

static void *reload(void *path)
{
    for (int round = 0; round < 100; round++)
        use(dlopen(path, RTLD_LAZY));
    return NULL;
}

int main(int argc, char **argv)
{
    pthread_t threads[3];
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    require(argc == 2 && pthread_attr_setstacksize(&attributes, 2 * PTHREAD_STACK_MIN) == 0);
    for (int i = 0; i < 3; i++)
        require(pthread_create(&threads[i], &attributes, reload, argv[1]) == 0);
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    for (int round = 0; round < 3; round++)
        use(dlmopen(LM_ID_NEWLM, argv[1], RTLD_NOW));
    puts("done");
    return 0;
}
#endif
