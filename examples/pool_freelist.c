// A pool of equal slots in a static array, with a list of the free ones. It has two bugs, which
// -DFIXED fixes.
//
//     cc -g -I"$(adidbg path include)" pool_freelist.c && adidbg run ./a.out
#include <adi.h>
#include <stdio.h>
#include <string.h>

enum { SLOT_SIZE = 48, SLOTS = 100 };

union slot {
    union slot *next;
    char bytes[SLOT_SIZE];
};

static union slot slots[SLOTS], *first_free;
static int used;

static void *pool_alloc(size_t size)
{
    if (size > SLOT_SIZE || (!first_free && used == SLOTS))
        return NULL;
    union slot *slot = first_free ? first_free : &slots[used++];
    first_free = slot->next;
    return adi_mark_malloc(slot, size);
}

static void pool_free(void *block)
{
    adi_mark_free(block, SLOT_SIZE);
    union slot *slot = adi_unversion(block); // the list lives in freed memory
    slot->next = first_free;
    first_free = slot;
}

static char *copy_of(const char *text)
{
#ifdef FIXED
    char *copy = pool_alloc(strlen(text) + 1);
#else
    char *copy = pool_alloc(strlen(text));
#endif
    return strcpy(copy, text); // overflow
}

int main(void)
{
    char *name = copy_of("Ada Lovelace");
    int *visits = pool_alloc(sizeof *visits);
    *visits = 1;
#ifndef FIXED
    pool_free(visits);
#endif
    int *year = pool_alloc(sizeof *year);
    *year = 1843;
    *visits = 2; // use after free
    printf("%c %d\n", name[0], *year);
    pool_free(year);
    pool_free(name);
    return 0;
}
