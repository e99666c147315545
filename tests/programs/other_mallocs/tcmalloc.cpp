// Uses tcmalloc's own functions.
#include "overflow.h"
#include <gperftools/malloc_extension.h>
#include <gperftools/tcmalloc.h>
int main(int argc, char **argv)
{
    char *block = (char *)tc_realloc(tc_calloc(1, 10), 100);
    memset(block, 1, tc_malloc_size(block));
    memset(block, 1, MallocExtension::instance()->GetAllocatedSize(block));
    overflow(argc, block, 100);
    tc_free_sized(block, 100);
    tc_deletearray(tc_newarray(3));
    tc_cfree(tc_malloc_skip_new_handler(3));
    struct alignas(128) Wide { char a; } *volatile wide = new Wide;
    SHOW((long)wide % 128);
    delete wide;
}
