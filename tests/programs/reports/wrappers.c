// Leaks a block through each shape of function. The comment on a line of `main` names the function
// that the block must be credited to, and each block has a size of its own.
#include <stdlib.h>
#include <string.h>

#ifndef LINKAGE
#define LINKAGE __attribute__((noinline))
#endif

void *volatile kept;
volatile size_t opaque = 1;
volatile long calls;

struct hooks {
    void *(*allocate)(size_t);
    void *(*resize)(void *data, void *block, size_t old, size_t size);
    void *data;
    size_t size;
};

LINKAGE void *checked(size_t size)
{
    void *block = malloc(size ? size : 1);
    if (!block)
        abort();
    return block;
}

LINKAGE void *labelled(const char *label, int size)
{
    char *block = checked(size);
    block[0] = label[0];
    return block;
}

LINKAGE void *filled(size_t size) { return memset(checked(size), 1, size); }

LINKAGE void *array(size_t count, size_t size)
{
    void *block = calloc(count, size);
    calls++;
    return block;
}

LINKAGE void *aligned(size_t size)
{
    void *block;
    return posix_memalign(&block, 64, size) ? NULL : block;
}

LINKAGE void *with_header(size_t size)
{
    size_t *block = malloc(size + 16);
    *block = size;
    return block + 2;
}

void *resize(void *data, void *block, size_t old, size_t size)
{
    if (!size) {
        free(block);
        return NULL;
    }
    return realloc(block, size);
}

struct hooks hooks = {malloc, resize, NULL, 110};

LINKAGE void *by_hook(struct hooks *hooks, size_t size)
{
    void *block = hooks->resize(hooks->data, NULL, 0, size);
    calls += size;
    return block;
}

LINKAGE void *by_plain_hook(size_t size)
{
    void *block = hooks.allocate(size);
    calls++;
    return block;
}

LINKAGE void *fixed(int value)
{
    int *block = malloc(109);
    *block = value;
    return block;
}

LINKAGE int *fixed_by_hook(struct hooks *hooks, int value)
{
    int *block = hooks->allocate(hooks->size);
    *block = value;
    return block;
}

LINKAGE char *copy(const char *text) { return strcpy(checked(strlen(text) + 110), text); }

LINKAGE int *integers(size_t count)
{
    int *block = malloc(count * sizeof *block);
    calls++;
    return block;
}

LINKAGE void keep(size_t size) { kept = malloc(size); }

int main(int argc, char **argv)
{
    kept = checked(101);                  // 101 main
    kept = labelled("a", 101 + opaque);   // 102 main
    kept = filled(103);                   // 103 main
    kept = array(opaque, 104);            // 104 main
    kept = aligned(105);                  // 105 main
    kept = with_header(89 + opaque);      // 106 main
    kept = by_hook(&hooks, 107);          // 107 main
    kept = by_plain_hook(107 + opaque);   // 108 main
    kept = fixed(argc);                   // 109 fixed
    kept = fixed_by_hook(&hooks, argc);   // 110 fixed_by_hook
    kept = copy(&"ab"[opaque]);           // 111 copy
    kept = integers(27 + opaque);         // 112 integers
    keep(113);                            // 113 keep
    kept = NULL;
    return 0;
}
