// The malloc family and C++'s operators.
//
// A request that must fail is passed to the original as an impossible one, so that errno, new
// handlers and std::bad_alloc are the library's own work.
#include "heap/heap.h"
#include "intercept/allocator.h"
#include "intercept/fast_path.h"
#include "marks/byte_marks.h"
#include "modules/modules.h"
#include "report/report.h"

#define EARLY_MALLOCS 8

// These take in the fast path.
static FLAT interceptor plain_malloc, on_REALLOC, on_FREE, on_NEW, on_NEW_ARRAY;

HANDLER(plain_malloc, size)
{
    return allocate_inline(size, 0, FAMILY_MALLOC, false, FRAME) ?: ORIGINAL(fallback_size(size));
}

HANDLER(zeroing_malloc, size)
{
    return allocate(size, 0, FAMILY_MALLOC, true, FRAME) ?: ORIGINAL(fallback_size(size));
}

// tcmalloc sets itself up in its first malloc, and since 2.16 calls malloc until that has happened.
// So an allocator that we have replaced gets one call, among the first few of the process.
INTERCEPTOR(MALLOC, size)
{
    static u32 calls;
    const struct module *module = calls < EARLY_MALLOCS ? module_with_stub((u64)original) : NULL;
    bool replaced = module && !(module->traits & TRAIT_LIBC);
    calls = replaced ? EARLY_MALLOCS : min(calls + 1, EARLY_MALLOCS);
    // A detach or a debugger may have changed the interceptor. A debugger's goes on leading here.
    if (calls == EARLY_MALLOCS)
        compare_and_swap(&interceptors[INTERCEPTOR_MALLOC], (u64)on_MALLOC,
                         (u64)(ZEROFILL ? zeroing_malloc : plain_malloc));
    if (replaced)
        ORIGINAL(1);
    return allocate(size, 0, FAMILY_MALLOC, ZEROFILL, FRAME) ?: ORIGINAL(fallback_size(size));
}

INTERCEPTOR(CALLOC, count, each)
{
    u64 size;
    if (__builtin_mul_overflow(count, each, &size)) {
        if ((long)max(count, each) < 0)
            warn_of_negative_size(max(count, each));
        return ORIGINAL(count, each);
    }
    return allocate(size, 0, FAMILY_MALLOC, true, FRAME) ?: ORIGINAL(fallback_size(size), 1);
}

INTERCEPTOR(FREE, address)
{
    if (likely(try_release(address, FAMILY_MALLOC, NO_SIZE, FRAME)))
        return 0;
    return free_as(FAMILY_MALLOC, NO_SIZE, false, address, 0, 0, original, FRAME);
}

INLINE u64 realloc_as(u64 address, u64 size, bool zeroed, original_function *original,
                      const u64 *frame)
{
    if (!address)
        return allocate_inline(size, 0, FAMILY_MALLOC, zeroed, frame)
                   ?: ORIGINAL(0, fallback_size(size));
    if (unlikely(untracked(address)))
        return ORIGINAL(address, size);
    if (!size)
        return free_as(FAMILY_MALLOC, NO_SIZE, false, address, 0, 0, original, frame);
    u64 result = reallocate(address, size, zeroed, original, frame);
    compiler_fence();
    return result;
}

INTERCEPTOR(REALLOC, address, size) { return realloc_as(address, size, false, original, FRAME); }
HANDLER(zeroing_realloc, address, size) { return realloc_as(address, size, true, original, FRAME); }
ROUTE(REALLOC, OPTION_ZEROFILL, zeroing_realloc);

INTERCEPTOR(MEMALIGN, alignment, size)
{
    if (alignment > 1UL << 62)
        return ORIGINAL(alignment, IMPOSSIBLE);
    return allocate(size, 1UL << log2_up(alignment), with_alignment(FAMILY_MALLOC, alignment),
                    ZEROFILL, FRAME)
               ?: ORIGINAL(alignment,
                           fallback_size(size + alignment) == IMPOSSIBLE ? IMPOSSIBLE : size);
}

INTERCEPTOR(ALIGNED_ALLOC, alignment, size)
{
    if (!power_of_two(alignment))
        return ORIGINAL(alignment, IMPOSSIBLE); // which sets EINVAL
    return allocate(size, alignment, with_alignment(FAMILY_MALLOC, alignment), ZEROFILL, FRAME)
               ?: ORIGINAL(alignment, fallback_size(size));
}

INTERCEPTOR(POSIX_MEMALIGN, result, alignment, size)
{
    if (!power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    u64 address = allocate(size, alignment, FAMILY_MALLOC, ZEROFILL, FRAME);
    if (!address)
        return ORIGINAL(result, alignment, fallback_size(size));
    check_and_report(result, sizeof address, OPERATION_WRITE, VIA_INTERCEPTOR,
                     INTERCEPTOR_POSIX_MEMALIGN);
    if (marks)
        mark_written(result, sizeof address);
    *(u64 *)result = address;
    return 0;
}

INTERCEPTOR(VALLOC, size)
{
    return allocate(size, PAGE, FAMILY_MALLOC, ZEROFILL, FRAME) ?: ORIGINAL(fallback_size(size));
}

INTERCEPTOR(PVALLOC, size)
{
    return allocate(max(size, round_up(size, PAGE)), PAGE, FAMILY_MALLOC, ZEROFILL, FRAME)
               ?: ORIGINAL(fallback_size(size));
}

INTERCEPTOR(MALLOC_USABLE_SIZE, address)
{
    if (untracked(address))
        return ORIGINAL(address);
    struct slot record = live_record(address);
    if (unlikely(!record.low) && address) {
        struct access access = {.address = address,
                                .bad = address,
                                .base = address,
                                .via = VIA_INTERCEPTOR,
                                .detail = INTERCEPTOR_MALLOC_USABLE_SIZE};
        report_error(&access, here());
    }
    return SLOT_SIZE(record);
}

// Where the program has operators or a malloc of its own, the library's operators must call them.
INLINE u64 new_as(u32 family, u64 alignment, bool zeroed, u64 size, const u64 *frame)
{
    if (unlikely(state_has(STATE_OWN_OPERATORS) || !power_of_two(alignment)))
        return 0;
    return allocate_inline(size, alignment, family, zeroed, frame);
}
#define NEW(family, alignment, zeroed)                                                             \
    (new_as(family, alignment, zeroed, size, FRAME) ?: ORIGINAL(size, second, third))

INTERCEPTOR(NEW, size, second, third) { return NEW(FAMILY_NEW, 16, false); }
INTERCEPTOR(NEW_ARRAY, size, second, third) { return NEW(FAMILY_NEW_ARRAY, 16, false); }
INTERCEPTOR(NEW_ALIGNED, size, second, third)
{
    return NEW(with_alignment(FAMILY_NEW, second), second, ZEROFILL);
}
INTERCEPTOR(NEW_ARRAY_ALIGNED, size, second, third)
{
    return NEW(with_alignment(FAMILY_NEW_ARRAY, second), second, ZEROFILL);
}
HANDLER(zeroing_new, size, second, third) { return NEW(FAMILY_NEW, 16, true); }
HANDLER(zeroing_new_array, size, second, third) { return NEW(FAMILY_NEW_ARRAY, 16, true); }
ROUTE(NEW, OPTION_ZEROFILL, zeroing_new);
ROUTE(NEW_ARRAY, OPTION_ZEROFILL, zeroing_new_array);

#define DELETE(id, family, size)                                                                   \
    static FLAT interceptor on_##id;                                                               \
    INTERCEPTOR(id, address, second, third)                                                        \
    {                                                                                              \
        bool passes_on = state_has(STATE_OWN_OPERATORS);                                           \
        if (likely(!passes_on && try_release(address, family, size, FRAME)))                       \
            return 0;                                                                              \
        return free_as(family, size, passes_on, address, second, third, original, FRAME);          \
    }

DELETE(DELETE, FAMILY_NEW, NO_SIZE)
DELETE(DELETE_SIZED, FAMILY_NEW, second)
DELETE(DELETE_ARRAY, FAMILY_NEW_ARRAY, NO_SIZE)
DELETE(DELETE_ARRAY_SIZED, FAMILY_NEW_ARRAY, second)
ALIGNED_DELETES(DELETE, FAMILY_NEW, state_has(STATE_OWN_OPERATORS))
ALIGNED_DELETES(DELETE_ARRAY, FAMILY_NEW_ARRAY, state_has(STATE_OWN_OPERATORS))
SIZED_FREES(FREE_WITH, state_has(STATE_OWN_OPERATORS))
