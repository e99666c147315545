// The calls that glibc, jemalloc and tcmalloc add to the malloc family. None may pass a block of
// ours on to the original.
#include "heap/heap.h"
#include "intercept/allocator.h"
#include "pools/protect.h"

typedef u64 extra_function(u64, u64, u64, u64);
#define ROUTINE(name, a, b, c, d)                                                                  \
    static u64 name(u64 a, u64 b, u64 c, u64 d, u64 fifth, extra_function *original)
#pragma GCC diagnostic ignored "-Wunused-parameter"

#define FRAME __builtin_frame_address(0)

// jemalloc's flags, which are an int.
INLINE u64 alignment_in(u32 flags) { return 1UL << (flags & 0x3f); }
INLINE bool zeroes(u32 flags) { return flags & 0x40 || settings.options & OPTION_ZEROFILL; }
INLINE bool names_arena(u32 flags) { return flags >> 20; }

// A program that names an arena may supply its memory, or free all of its blocks at once.
ROUTINE(on_mallocx, size, flags, third, fourth)
{
    if (names_arena(flags)) {
        set_state_flag(STATE_UNTRACKED_BLOCKS);
        return original(size, flags, 0, 0);
    }
    return allocate(size, alignment_in(flags), FAMILY_MALLOC, zeroes(flags), FRAME)
               ?: original(fallback_size(size), flags, 0, 0);
}

ROUTINE(on_rallocx, address, size, flags, fourth)
{
    if (untracked(address))
        return original(address, size, flags, 0);
    u64 kept = min(size, live_size(address));
    u64 fresh = allocate(size, alignment_in(flags), FAMILY_MALLOC, zeroes(flags), FRAME);
    if (fresh) {
        copy_bytes((void *)fresh, (void *)address, kept);
        u32 protection = header->protections ? protection_of(address) : 0;
        release(address, FAMILY_MALLOC, FRAME);
        if (protection)
            renew_protection(fresh, protection);
    }
    compiler_fence();
    return fresh;
}

// Also xallocx, which may always leave a block as it is.
ROUTINE(on_sallocx, address, second, third, fourth)
{
    return untracked(address) ? original(address, second, third, fourth) : live_size(address);
}

// Programs use all the bytes that this promises, and our blocks have none to spare.
ROUTINE(on_nallocx, size, flags, third, fourth)
{
    u64 rounded = original(size, flags, 0, 0);
    return names_arena(flags) || !rounded || !size ? rounded : size;
}

ROUTINE(on_size_method, self, address, third, fourth)
{
    return !address || untracked(address) ? original(self, address, 0, 0) : live_size(address);
}

ROUTINE(on_defrag_hint, address, second, third, fourth)
{
    return in_views(address) ? 0 : original(address, second, third, fourth);
}

// glibc's struct mallinfo2, which older headers lack.
struct heap_totals {
    u64 arena, ordblks, smblks, hblks, hblkhd, usmblks, fsmblks, uordblks, fordblks, keepcost;
};

static void add_span(struct heap_totals *totals, const struct span_state *span)
{
    for (u32 index = 0; index < span->used; index++) {
        struct slot record = *slot_record(span, index);
        u64 size = SLOT_LIVE(record) ? max(SLOT_SIZE(record), 1) : 0;
        if (size > SMALL_LIMIT) { // as those that glibc maps singly
            totals->hblks++;
            totals->hblkhd += round_up(size, PAGE);
        } else if (size || span->slot_size <= SMALL_LIMIT) {
            u64 room = size ? round_up(size, LINE) : span->slot_size;
            totals->arena += room;
            *(size ? &totals->uordblks : &totals->fordblks) += room;
            totals->ordblks += !size;
        }
    }
}

ROUTINE(on_mallinfo2, result, second, third, fourth)
{
    original(result, 0, 0, 0);
    for (u64 index = 1; index < load_acquire(&header->span_count); index++)
        add_span((struct heap_totals *)result, (struct span_state *)SPANS + index);
    return result;
}

#define OPERATOR_NEW(name, family, alignment)                                                      \
    ROUTINE(name, size, second, third, fourth)                                                     \
    {                                                                                              \
        if (!(alignment) || (alignment) & ((alignment) - 1))                                       \
            return original(size, second, third, 0);                                               \
        u64 address = allocate(size, alignment, family, zeroes(0), FRAME);                         \
        if (!address) /* a new handler may make room, and the original then succeeds */            \
            set_state_flag(STATE_UNTRACKED_BLOCKS);                                                \
        return address ?: original(size, second, third, 0);                                        \
    }

OPERATOR_NEW(on_own_new, FAMILY_NEW, 16)
OPERATOR_NEW(on_own_new_array, FAMILY_NEW_ARRAY, 16)
OPERATOR_NEW(on_own_new_aligned, FAMILY_NEW, second)
OPERATOR_NEW(on_own_new_array_aligned, FAMILY_NEW_ARRAY, second)

#define FREE(name, family)                                                                         \
    ROUTINE(name, address, second, third, fourth)                                                  \
    {                                                                                              \
        if (unlikely(untracked(address)))                                                          \
            return original(address, second, third, 0);                                            \
        if (address)                                                                               \
            release(address, family, FRAME);                                                       \
        compiler_fence();                                                                          \
        return 0;                                                                                  \
    }

FREE(on_free_sized, FAMILY_MALLOC)
FREE(on_own_delete, FAMILY_NEW)
FREE(on_own_delete_array, FAMILY_NEW_ARRAY)

CALLED_FROM_ASSEMBLY void run_interceptor(u64 a, u64 b, u64 c, u64 number, u64 *result_place,
                                          void *original)
{
    u64 (*interceptor)(u64, u64, u64, u64, u64, void *) = (void *)interceptors[number];
    u64 result = interceptor(a, b, c, 0, 0, original);
    if (number != INTERCEPTOR_FREE && number != INTERCEPTOR_FREE_SIZED)
        *result_place = result;
}

void install_extended_calls(void)
{
    interceptors[INTERCEPTOR_KEEP_REGISTERS] = (u64)keep_registers_entry;
    interceptors[INTERCEPTOR_MALLINFO2] = (u64)on_mallinfo2;
    interceptors[INTERCEPTOR_MALLOCX] = (u64)on_mallocx;
    interceptors[INTERCEPTOR_OWN_NEW] = (u64)on_own_new;
    interceptors[INTERCEPTOR_OWN_NEW_ARRAY] = (u64)on_own_new_array;
    interceptors[INTERCEPTOR_OWN_NEW_ALIGNED] = (u64)on_own_new_aligned;
    interceptors[INTERCEPTOR_OWN_NEW_ARRAY_ALIGNED] = (u64)on_own_new_array_aligned;
    interceptors[INTERCEPTOR_FREE_SIZED] = (u64)on_free_sized;
    interceptors[INTERCEPTOR_OWN_DELETE] = (u64)on_own_delete;
    interceptors[INTERCEPTOR_OWN_DELETE_ARRAY] = (u64)on_own_delete_array;
    interceptors[INTERCEPTOR_RALLOCX] = (u64)on_rallocx;
    interceptors[INTERCEPTOR_XALLOCX] = (u64)on_sallocx;
    interceptors[INTERCEPTOR_SALLOCX] = (u64)on_sallocx;
    interceptors[INTERCEPTOR_NALLOCX] = (u64)on_nallocx;
    interceptors[INTERCEPTOR_SIZE_METHOD] = (u64)on_size_method;
    interceptors[INTERCEPTOR_DEFRAG_HINT] = (u64)on_defrag_hint;
}
