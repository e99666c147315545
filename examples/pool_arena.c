// An arena in a block from malloc, which is reset after each request. It has two bugs, which
// -DFIXED fixes.
//
//     cc -g -I"$(adidbg path include)" pool_arena.c && adidbg run ./a.out
#include <adi.h>
#include <stdio.h>
#include <stdlib.h>

struct arena {
    size_t used, capacity;
    char bytes[];
};

static struct arena *arena_new(size_t capacity)
{
    struct arena *arena = malloc(sizeof *arena + capacity);
    *arena = (struct arena){0, capacity};
    return arena;
}

static void *arena_alloc(struct arena *arena, size_t size)
{
    size_t rounded = (size + 7) & ~(size_t)7;
    if (rounded > arena->capacity - arena->used)
        return NULL;
    arena->used += rounded;
    return adi_mark_malloc(arena->bytes + arena->used - rounded, size);
}

static void arena_reset(struct arena *arena)
{
    adi_mark_free(arena->bytes, arena->used); // every block in the range
    arena->used = 0;
}

#ifdef FIXED
enum { ROOM = 7 };
#else
enum { ROOM = 6 };
#endif

int main(void)
{
    struct arena *arena = arena_new(1 << 20);
    int *previous = NULL, total = 0;
    for (int request = 0; request < 3; request++) {
        int *id = arena_alloc(arena, sizeof *id), *days = arena_alloc(arena, ROOM * sizeof *days);
        *id = request;
        for (int day = 0; day < 7; day++)
            days[day] = day; // overflow
        if (previous)
            total += *previous; // use after free
#ifdef FIXED
        previous = &total;
#else
        previous = id;
#endif
        arena_reset(arena);
    }
    printf("%d\n", total);
    free(arena);
    return 0;
}
