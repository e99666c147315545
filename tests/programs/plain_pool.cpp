// An allocator that knows nothing of adidbg, with a header before each block and a free list in it.
#include <cstdio>
#include <cstdlib>
#include <cstring>

struct Pool {
    char *top;
    void **spare;

    __attribute__((noinline)) void *take(size_t size);
    __attribute__((noinline)) void give(void *block);
};

void *Pool::take(size_t size)
{
    void **block = spare ? spare : (void **)((top += 56) - 48);
    spare = (void **)*block;
    ((size_t *)block)[-1] = size;
    return block;
}

void Pool::give(void *block)
{
    ((size_t *)block)[-1] = 0;
    *(void **)block = spare;
    spare = (void **)block;
}

static char memory[4096];
char *name;

int main()
{
    Pool pool = {memory, nullptr};
    int *config = (int *)calloc(3, sizeof(int));
    name = (char *)pool.take(5);
    char *other = (char *)pool.take(20);
    name[5] = 'x'; // overflow
    pool.give(name);
    char *again = (char *)pool.take(8);
    name[0] = 'y';            // late write
    config[0] = 1;            // first culprit
    config[1] = 2;            // second culprit
    config[2] = 3;            // third culprit
    ((char *)config)[12] = 0; // padding
    pool.give(other);         // padding changed
    printf("%d\n", config[0] + config[1] + (again[0] == 'y'));
    free(config);          // noticed
    return config[2] != 3; // late read
}
