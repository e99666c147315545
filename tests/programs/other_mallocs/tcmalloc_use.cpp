// Prints how much of tcmalloc's own heap some blocks took.
#include "overflow.h"
#include <gperftools/malloc_extension.h>
static size_t used(size_t bytes = 0)
{
    MallocExtension::instance()->GetNumericProperty("generic.current_allocated_bytes", &bytes);
    return bytes;
}
int main()
{
    size_t before = used();
    for (int i = 0; i < 10; i++) {
        void *volatile block = malloc(9);
        free(block);
    }
    SHOW(used() - before);
}
