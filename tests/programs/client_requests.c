// Allocators and containers that are annotated for Memcheck. A comment names each error, and
// nothing else may be reported.
#include "case.h"
#include <pthread.h>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>
#include <valgrind/memcheck.h>

enum { ARENA = 8192, GAP = 16 };

static char *mapped(size_t size)
{
    return mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static NOINLINE void cut_blocks(char *arena)
{
    VALGRIND_MAKE_MEM_NOACCESS(arena, ARENA);
    char *first = arena + 100, *second = first + 10 + GAP;
    VALGRIND_MALLOCLIKE_BLOCK(first, 10, GAP, 0);
    VALGRIND_MALLOCLIKE_BLOCK(second, 200, GAP, 0);
    memset(first, 1, opaque(10));
    memset(second, 1, opaque(200));
    first[opaque(10)] = 0;          // overflow
    strcpy(first, opaque((char *)"eleven byt")); // long copy
    VALGRIND_FREELIKE_BLOCK(second, GAP);
    sink(second[opaque(70)]);             // late read
    VALGRIND_FREELIKE_BLOCK(second, GAP); // freed twice
    VALGRIND_FREELIKE_BLOCK(first + 1, GAP); // interior free
    VALGRIND_RESIZEINPLACE_BLOCK(first, 10, 40, GAP);
    first[opaque(39)] = 0;
    VALGRIND_FREELIKE_BLOCK(first, GAP);
    VALGRIND_MAKE_MEM_UNDEFINED(arena, ARENA);
    memset(arena, 0, opaque(ARENA));
}

static NOINLINE void pools(void)
{
    char *arena = opaque((char *)malloc(ARENA)), name, new_name;
    VALGRIND_CREATE_MEMPOOL(&name, 0, 0);
    VALGRIND_MAKE_MEM_NOACCESS(arena, ARENA);
    for (int i = 0; i < 3; i++)
        VALGRIND_MEMPOOL_ALLOC(&name, arena + 32 * i, 32);
    VALGRIND_MOVE_MEMPOOL(&name, &new_name);
    require(VALGRIND_MEMPOOL_EXISTS(&new_name) && !VALGRIND_MEMPOOL_EXISTS(&name));
    VALGRIND_MEMPOOL_TRIM(&new_name, arena, 64);
    arena[opaque(63)] = 0;
    arena[opaque(64)] = 0; // trimmed
    VALGRIND_MEMPOOL_CHANGE(&new_name, arena + 32, arena + 40, 24);
    VALGRIND_MEMPOOL_FREE(&new_name, arena + 40);
    VALGRIND_DESTROY_MEMPOOL(&new_name);
    sink(write(-1, arena, 8)); // destroyed

    VALGRIND_CREATE_MEMPOOL_EXT(&name, 0, 0, VALGRIND_MEMPOOL_METAPOOL | VALGRIND_MEMPOOL_AUTO_FREE);
    VALGRIND_MEMPOOL_ALLOC(&name, arena, 1024);
    VALGRIND_MALLOCLIKE_BLOCK(arena, 24, 0, 0);
    VALGRIND_MEMPOOL_FREE(&name, arena);
    VALGRIND_FREELIKE_BLOCK(arena, 0); // freed with its chunk
    VALGRIND_DESTROY_MEMPOOL(&name);
    free(arena);
}

// No check may be shared by the accesses on either side of a request.
static NOINLINE void grow(volatile long *items)
{
    items[0] = 1;
    VALGRIND_MAKE_MEM_UNDEFINED(items + 1, sizeof *items);
    items[1] = 2;
    VALGRIND_MAKE_MEM_NOACCESS(items + 1, sizeof *items);
    sink(items[1]); // spare capacity
}

static NOINLINE void spare_capacity(void)
{
    long *items = opaque((long *)calloc(32, sizeof *items));
    VALGRIND_MAKE_MEM_NOACCESS(items + 1, 31 * sizeof *items);
    grow(items);
    require(VALGRIND_CHECK_MEM_IS_ADDRESSABLE(items, 8) == 0);
    long bad = VALGRIND_CHECK_MEM_IS_ADDRESSABLE(items, 9); // asked
    require(bad == (long)(items + 1));
    free(items);
}

static NOINLINE void local_buffer(int marks)
{
    char buffer[256];
    if (marks)
        VALGRIND_MAKE_MEM_NOACCESS(buffer, sizeof buffer);
    else
        memset(opaque((char *)buffer), 0, opaque(sizeof buffer));
}

static void on_other_stack(void)
{
    local_buffer(1);
    local_buffer(0);
}

static NOINLINE void marks_end_with_their_memory(void)
{
    for (int i = 0; i < 300; i++) {
        size_t size = i % 100 == 99 ? 300000 : 5000;
        char *block = opaque((char *)malloc(size));
        memset(block, 0, size);
        VALGRIND_MAKE_MEM_NOACCESS(block + 64, size - 64);
        free(block);
    }
    char *pages = mapped(ARENA);
    VALGRIND_MAKE_MEM_NOACCESS(pages, ARENA);
    munmap(pages, ARENA);
    VALGRIND_MAKE_MEM_NOACCESS(pages, ARENA);
    pages = mmap(pages, ARENA, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memset(pages, 0, opaque(ARENA));

    // As GObject does it: the block from malloc goes first.
    char *object = opaque((char *)malloc(64));
    VALGRIND_MALLOCLIKE_BLOCK(object + 16, 48, 0, 1);
    free(opaque(object));
    VALGRIND_FREELIKE_BLOCK(object + 16, 0);

    on_other_stack();
    static ucontext_t here, there;
    char *stack = malloc(1 << 16);
    VALGRIND_MAKE_MEM_NOACCESS(stack, 1 << 16);
    unsigned id = VALGRIND_STACK_REGISTER(stack, stack + (1 << 16) - 1);
    require(id != VALGRIND_STACK_REGISTER(pages, pages + 64));
    getcontext(&there);
    there.uc_stack = (stack_t){.ss_sp = stack, .ss_size = 1 << 16};
    there.uc_link = &here;
    makecontext(&there, on_other_stack, 0);
    swapcontext(&here, &there);
    VALGRIND_STACK_DEREGISTER(id);
    free(stack);
}

// The threads' blocks share lines.
static void *churn(void *slot)
{
    for (int i = 0; i < 2000; i++) {
        VALGRIND_MALLOCLIKE_BLOCK(slot, 16, 0, 0);
        *(volatile long *)slot = i;
        VALGRIND_FREELIKE_BLOCK(slot, 0);
    }
    on_other_stack();
    return NULL;
}

static void *peek(void *block)
{
    sink(((char *)block)[opaque(13)]); // other thread
    return NULL;
}

static NOINLINE void threads_and_silence(void)
{
    pthread_t threads[3];
    char *arena = opaque((char *)malloc(64)), *block = opaque((char *)calloc(1, 13));
    for (int i = 0; i < 3; i++)
        pthread_create(&threads[i], NULL, churn, arena + 16 * i);
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);

    unsigned before = VALGRIND_COUNT_ERRORS;
    VALGRIND_DISABLE_ERROR_REPORTING;
    VALGRIND_DISABLE_ERROR_REPORTING;
    VALGRIND_ENABLE_ERROR_REPORTING;
    sink(block[opaque(14)]);
    pthread_create(&threads[0], NULL, peek, block);
    pthread_join(threads[0], NULL);
    VALGRIND_ENABLE_ERROR_REPORTING;
    VALGRIND_DISABLE_ADDR_ERROR_REPORTING_IN_RANGE(block, 20);
    VALGRIND_ENABLE_ADDR_ERROR_REPORTING_IN_RANGE(block + 15, 1);
    sink(block[opaque(16)]);
    sink(block[opaque(15)]); // heard again
    require(VALGRIND_COUNT_ERRORS == before + 2);
}

int main(int argc, char **argv)
{
    static char in_data[ARENA];
    const char *scene = argv[1];
    require(VALGRIND_DO_CLIENT_REQUEST_EXPR(77, 0x7777, 1, 2, 3, 4, 5) == 77);
    printf("running: %u\n", RUNNING_ON_VALGRIND);
    if (!strcmp(scene, "blocks")) {
        cut_blocks(malloc(ARENA));
    } else if (!strcmp(scene, "anywhere")) {
        cut_blocks((char *)malloc(1 << 20) + 300000);
        cut_blocks(in_data);
        cut_blocks(mapped(ARENA));
        cut_blocks(sbrk(ARENA));
    } else {
        pools();
        spare_capacity();
        marks_end_with_their_memory();
        threads_and_silence();
    }
    return 0;
}
