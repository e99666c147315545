// The malloc family and C++'s operators.
//
// The patched entry of each jumps here with the original function as a sixth argument. A request
// that must fail is passed to the original as an impossible one, so that errno, new handlers and
// std::bad_alloc are the library's own work.
#include "intercept/allocator.h"
#include "intercept/guard.h"
#include "modules/modules.h"
#include "report/report.h"

#define ORIGINAL u64 unused4, u64 unused5, original_function *original
#pragma GCC diagnostic ignored "-Wunused-parameter"

#define EARLY_MALLOCS 8

// Each entry point keeps its frame until it has the result, since the stack is read from there.
#define FRAME __builtin_frame_address(0)

static u64 on_malloc(u64 size, u64 unused2, u64 unused3, ORIGINAL)
{
    return allocate(size, 0, FAMILY_MALLOC, false, FRAME) ?: original(fallback_size(size), 0, 0);
}

static u64 on_malloc_zeroing(u64 size, u64 unused2, u64 unused3, ORIGINAL)
{
    return allocate(size, 0, FAMILY_MALLOC, true, FRAME) ?: original(fallback_size(size), 0, 0);
}

// tcmalloc sets itself up in its first malloc, and since 2.16 calls malloc until that has happened.
// So an allocator that we have replaced gets one call, among the first few of the process.
static COLD u64 on_early_malloc(u64 size, u64 unused2, u64 unused3, ORIGINAL)
{
    static u32 calls;
    const struct module *module = calls < EARLY_MALLOCS ? module_with_stub((u64)original) : NULL;
    bool replaced = module && !(module->traits & TRAIT_LIBC);
    calls = replaced ? EARLY_MALLOCS : min(calls + 1, EARLY_MALLOCS);
    // A detach or a debugger may have changed the route. A debugger's goes on leading here.
    if (calls == EARLY_MALLOCS)
        compare_and_swap(&interceptors[INTERCEPTOR_MALLOC], (u64)on_early_malloc,
                         (u64)(ZEROFILL ? on_malloc_zeroing : on_malloc));
    if (replaced)
        original(1, 0, 0);
    return allocate(size, 0, FAMILY_MALLOC, ZEROFILL, FRAME) ?: original(fallback_size(size), 0, 0);
}

static u64 on_calloc(u64 count, u64 each, u64 unused3, ORIGINAL)
{
    u64 size;
    if (__builtin_mul_overflow(count, each, &size))
        return original(count, each, 0);
    return allocate(size, 0, FAMILY_MALLOC, true, FRAME) ?: original(fallback_size(size), 1, 0);
}

INLINE u64 free_as(u32 family, u64 address, u64 second, u64 third, original_function *original,
                   const u64 *frame)
{
    if (unlikely(untracked(address) || (family != FAMILY_MALLOC && state_has(STATE_OWN_OPERATORS))))
        return original(address, second, third);
    if (address)
        release(address, family, frame);
    compiler_fence();
    return 0;
}

static u64 on_free(u64 address, u64 unused2, u64 unused3, ORIGINAL)
{
    return free_as(FAMILY_MALLOC, address, 0, 0, original, FRAME);
}

static u64 on_realloc(u64 address, u64 size, u64 unused3, ORIGINAL)
{
    if (!address)
        return allocate(size, 0, FAMILY_MALLOC, false, FRAME)
                   ?: original(0, fallback_size(size), 0);
    if (unlikely(untracked(address)))
        return original(address, size, 0);
    if (!size)
        return free_as(FAMILY_MALLOC, address, 0, 0, original, FRAME);
    u64 result = reallocate(address, size, false, original, FRAME);
    compiler_fence();
    return result;
}

static u64 on_realloc_zeroing(u64 address, u64 size, u64 unused3, ORIGINAL)
{
    if (!address)
        return allocate(size, 0, FAMILY_MALLOC, true, FRAME) ?: original(0, fallback_size(size), 0);
    if (untracked(address))
        return original(address, size, 0);
    if (!size)
        return free_as(FAMILY_MALLOC, address, 0, 0, original, FRAME);
    u64 result = reallocate(address, size, true, original, FRAME);
    compiler_fence();
    return result;
}

INLINE bool power_of_two(u64 value) { return value && !(value & (value - 1)); }

static u64 on_memalign(u64 alignment, u64 size, u64 unused3, ORIGINAL)
{
    if (alignment > 1UL << 62)
        return original(alignment, IMPOSSIBLE, 0);
    return allocate(size, 1UL << log2_up(alignment), FAMILY_MALLOC, ZEROFILL, FRAME)
               ?: original(alignment,
                           fallback_size(size + alignment) == IMPOSSIBLE ? IMPOSSIBLE : size, 0);
}

static u64 on_aligned_alloc(u64 alignment, u64 size, u64 unused3, ORIGINAL)
{
    if (!power_of_two(alignment))
        return original(alignment, IMPOSSIBLE, 0); // which sets EINVAL
    return allocate(size, alignment, FAMILY_MALLOC, ZEROFILL, FRAME)
               ?: original(alignment, fallback_size(size), 0);
}

static u64 on_posix_memalign(u64 *result, u64 alignment, u64 size, ORIGINAL)
{
    if (!power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    u64 address = allocate(size, alignment, FAMILY_MALLOC, ZEROFILL, FRAME);
    if (!address)
        return original((u64)result, alignment, fallback_size(size));
    check_call_range((u64)result, sizeof *result, OPERATION_WRITE, INTERCEPTOR_POSIX_MEMALIGN);
    *result = address;
    return 0;
}

static u64 on_valloc(u64 size, u64 unused2, u64 unused3, ORIGINAL)
{
    return allocate(size, PAGE, FAMILY_MALLOC, ZEROFILL, FRAME)
               ?: original(fallback_size(size), 0, 0);
}

static u64 on_pvalloc(u64 size, u64 unused2, u64 unused3, ORIGINAL)
{
    return allocate(max(size, round_up(size, PAGE)), PAGE, FAMILY_MALLOC, ZEROFILL, FRAME)
               ?: original(fallback_size(size), 0, 0);
}

static u64 on_malloc_usable_size(u64 address, u64 unused2, u64 unused3, ORIGINAL)
{
    return untracked(address) ? original(address, 0, 0) : live_size(address);
}

// Where the program has operators or a malloc of its own, the library's operators must call them.
#define OPERATOR_NEW(name, family, alignment, zeroed)                                              \
    static u64 name(u64 size, u64 second, u64 third, ORIGINAL)                                     \
    {                                                                                              \
        u64 address = 0;                                                                           \
        if (likely(!state_has(STATE_OWN_OPERATORS) && power_of_two(alignment)))                    \
            address = allocate(size, alignment, family, zeroed, FRAME);                            \
        return address ?: original(size, second, third);                                           \
    }

OPERATOR_NEW(on_new, FAMILY_NEW, 16, false)
OPERATOR_NEW(on_new_array, FAMILY_NEW_ARRAY, 16, false)
OPERATOR_NEW(on_new_zeroing, FAMILY_NEW, 16, true)
OPERATOR_NEW(on_new_array_zeroing, FAMILY_NEW_ARRAY, 16, true)
OPERATOR_NEW(on_new_aligned, FAMILY_NEW, second, ZEROFILL)
OPERATOR_NEW(on_new_array_aligned, FAMILY_NEW_ARRAY, second, ZEROFILL)

static u64 on_delete(u64 address, u64 second, u64 third, ORIGINAL)
{
    return free_as(FAMILY_NEW, address, second, third, original, FRAME);
}

static u64 on_delete_array(u64 address, u64 second, u64 third, ORIGINAL)
{
    return free_as(FAMILY_NEW_ARRAY, address, second, third, original, FRAME);
}

void install_allocator(void)
{
    if (settings.options & OPTION_GUARD)
        start_guarding();
    interceptors[INTERCEPTOR_MALLOC] = (u64)on_early_malloc;
    interceptors[INTERCEPTOR_FREE] = (u64)on_free;
    interceptors[INTERCEPTOR_CALLOC] = (u64)on_calloc;
    interceptors[INTERCEPTOR_REALLOC] = (u64)(ZEROFILL ? on_realloc_zeroing : on_realloc);
    interceptors[INTERCEPTOR_MEMALIGN] = (u64)on_memalign;
    interceptors[INTERCEPTOR_ALIGNED_ALLOC] = (u64)on_aligned_alloc;
    interceptors[INTERCEPTOR_POSIX_MEMALIGN] = (u64)on_posix_memalign;
    interceptors[INTERCEPTOR_VALLOC] = (u64)on_valloc;
    interceptors[INTERCEPTOR_PVALLOC] = (u64)on_pvalloc;
    interceptors[INTERCEPTOR_MALLOC_USABLE_SIZE] = (u64)on_malloc_usable_size;
    interceptors[INTERCEPTOR_NEW] = (u64)(ZEROFILL ? on_new_zeroing : on_new);
    interceptors[INTERCEPTOR_NEW_ARRAY] = (u64)(ZEROFILL ? on_new_array_zeroing : on_new_array);
    interceptors[INTERCEPTOR_NEW_ALIGNED] = (u64)on_new_aligned;
    interceptors[INTERCEPTOR_NEW_ARRAY_ALIGNED] = (u64)on_new_array_aligned;
    interceptors[INTERCEPTOR_DELETE] = (u64)on_delete;
    interceptors[INTERCEPTOR_DELETE_ARRAY] = (u64)on_delete_array;
}
