// Loses blocks, and declares most of them to LeakSanitizer's weak interface. Sizes tell them apart.
#include "case.h"
#include <pthread.h>
#include <valgrind/memcheck.h>

void __lsan_ignore_object(const void *) __attribute__((weak));
void __lsan_disable(void) __attribute__((weak));
void __lsan_enable(void) __attribute__((weak));
int __lsan_do_recoverable_leak_check(void) __attribute__((weak));

static NOINLINE void *lose(void *size)
{
    sink(malloc((size_t)size));
    return NULL;
}

static NOINLINE void ignore_one_that_holds_another(void)
{
    void **outer = malloc(21);
    outer[0] = malloc(22);
    __lsan_ignore_object(opaque((char *)outer + 3));
}

static void *leaking_worker(void *unused)
{
    pthread_t thread;
    lose((void *)11);
    ignore_one_that_holds_another();
    __lsan_disable();
    __lsan_disable();
    __lsan_enable();
    lose((void *)23);
    pthread_create(&thread, NULL, lose, (void *)12);
    pthread_join(thread, NULL);
    __lsan_enable();
    return lose((void *)13);
}

int main(void)
{
    pthread_t thread;
    if (!__lsan_ignore_object)
        return puts("no interface") < 0;
    void *held = opaque(malloc(31));
    int before = __lsan_do_recoverable_leak_check();
    pthread_create(&thread, NULL, leaking_worker, NULL);
    pthread_join(thread, NULL);
    unsigned long bytes, blocks, other;
    VALGRIND_DO_QUICK_LEAK_CHECK;
    VALGRIND_COUNT_LEAKS(bytes, other, other, other);
    VALGRIND_DO_LEAK_CHECK;
    VALGRIND_COUNT_LEAK_BLOCKS(blocks, other, other, other);
    printf("%d, then %lu in %lu, %d\n", before, bytes, blocks, __lsan_do_recoverable_leak_check());
    free(held);
    return 0;
}
