// The calls that glibc, jemalloc and tcmalloc add to the malloc family. None may pass a block of
// ours on to the original.
#include "heap/heap.h"
#include "intercept/allocator.h"
#include "marks/copies.h"
#include "pools/protect.h"

// jemalloc's flags, which are an int.
INLINE u64 alignment_in(u32 flags) { return 1UL << (flags & 0x3f); }
INLINE bool zeroes(u32 flags) { return flags & 0x40 || ZEROFILL; }
INLINE bool names_arena(u32 flags) { return flags >> 20; }

// A program that names an arena may supply its memory, or free all of its blocks at once.
INTERCEPTOR(MALLOCX, size, flags)
{
    if (names_arena(flags)) {
        set_state_flag(STATE_UNTRACKED_BLOCKS);
        return ORIGINAL(size, flags);
    }
    return allocate(size, alignment_in(flags), FAMILY_MALLOC, zeroes(flags), FRAME)
               ?: ORIGINAL(fallback_size(size), flags);
}

INTERCEPTOR(RALLOCX, address, size, flags)
{
    if (untracked(address))
        return ORIGINAL(address, size, flags);
    u64 kept = min(size, live_size(address));
    u64 fresh = allocate(size, alignment_in(flags), FAMILY_MALLOC, zeroes(flags), FRAME);
    if (fresh) {
        if (marks)
            copy_marks(fresh, address, kept);
        copy_bytes((void *)fresh, (void *)address, kept);
        u32 protection = header->protections ? protection_of(address) : 0;
        release(address, FAMILY_MALLOC, NO_SIZE, FRAME);
        if (protection)
            renew_protection(fresh, protection);
    }
    compiler_fence();
    return fresh;
}

INTERCEPTOR(SALLOCX, address, second, third)
{
    return untracked(address) ? original(address, second, third, fourth) : live_size(address);
}
ROUTE(XALLOCX, 0, on_SALLOCX); // which may always leave a block as it is

// Programs use all the bytes that this promises, and our blocks have none to spare.
INTERCEPTOR(NALLOCX, size, flags)
{
    u64 rounded = ORIGINAL(size, flags);
    return names_arena(flags) || !rounded || !size ? rounded : size;
}

INTERCEPTOR(SIZE_METHOD, self, address)
{
    return !address || untracked(address) ? ORIGINAL(self, address) : live_size(address);
}

INTERCEPTOR(DEFRAG_HINT, address, second, third)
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
            totals->uordblks += size ? room : 0;
            totals->fordblks += size ? 0 : room;
            totals->ordblks += !size;
        }
    }
}

static void add_spans(struct heap_totals *totals)
{
    for (u64 index = 1; index < load_acquire(&header->span_count); index++)
        add_span(totals, (struct span_state *)SPANS + index);
}

#if HAS_RESULT_REGISTER
static struct heap_totals on_MALLINFO2(u64 a, u64 b, u64 c, u64 d, u64 e,
                                       struct heap_totals (*original)(void))
{
    struct heap_totals totals = original();
    add_spans(&totals);
    return totals;
}
ROUTE(MALLINFO2, 0, on_MALLINFO2);
#else
INTERCEPTOR(MALLINFO2, result)
{
    ORIGINAL(result);
    add_spans((struct heap_totals *)result);
    return result;
}
#endif

INLINE u64 own_new(u32 family, u64 alignment, u64 size, const u64 *frame)
{
    if (!power_of_two(alignment))
        return 0;
    u64 address = allocate(size, alignment, family, ZEROFILL, frame);
    if (!address) // a new handler may make room, and the original then succeeds
        set_state_flag(STATE_UNTRACKED_BLOCKS);
    return address;
}
#define NEW(family, alignment)                                                                     \
    (own_new(family, alignment, size, FRAME) ?: ORIGINAL(size, second, third))

INTERCEPTOR(OWN_NEW, size, second, third) { return NEW(FAMILY_NEW, 16); }
INTERCEPTOR(OWN_NEW_ARRAY, size, second, third) { return NEW(FAMILY_NEW_ARRAY, 16); }
INTERCEPTOR(OWN_NEW_ALIGNED, size, second, third)
{
    return NEW(with_alignment(FAMILY_NEW, second), second);
}
INTERCEPTOR(OWN_NEW_ARRAY_ALIGNED, size, second, third)
{
    return NEW(with_alignment(FAMILY_NEW_ARRAY, second), second);
}
RELEASE(FREE_SIZED, FAMILY_MALLOC, NO_SIZE, false)
RELEASE(OWN_DELETE, FAMILY_NEW, NO_SIZE, false)
RELEASE(OWN_DELETE_SIZED, FAMILY_NEW, second, false)
ALIGNED_DELETES(OWN_DELETE, FAMILY_NEW, false)
RELEASE(OWN_DELETE_ARRAY, FAMILY_NEW_ARRAY, NO_SIZE, false)
RELEASE(OWN_DELETE_ARRAY_SIZED, FAMILY_NEW_ARRAY, second, false)
ALIGNED_DELETES(OWN_DELETE_ARRAY, FAMILY_NEW_ARRAY, false)
SIZED_FREES(OWN_FREE_WITH, false)

ROUTE(KEEP_REGISTERS, 0, keep_registers_entry);

CALLED_FROM_ASSEMBLY void run_interceptor(u64 a, u64 b, u64 c, u64 number, u64 *result_register,
                                          void *original)
{
    u64 result = ((interceptor *)interceptors[number])(a, b, c, 0, 0, original);
    if (!only_releases(number))
        *result_register = result;
}
