// Makes and frees blocks of up to 1 KiB in the usual circumstances. Where one of these gives up, no
// block has changed, and allocator.c does the job.
//
// They are inlined in the commonest interceptors. Each starts the reads that are likely to miss the
// cache before it reads the caller's stack, so that the processor waits for them all at once.
#pragma once

#include "heap/shadow.h"
#include "heap/small.h"
#include "heap/thread_cache.h"
#include "intercept/allocator.h"
#include "intercept/serials.h"

#define FAST_LIMIT (16 * LINE)

INLINE u64 try_allocate(u64 size, u32 family, const u64 *frame)
{
    struct thread *thread = size - 1 < FAST_LIMIT && unusual_from ? enter_ready_thread() : NULL;
    if (unlikely(!thread))
        return 0;
    prefetch_shape(&thread->stacks, frame);
    struct chosen_slot slot = choose_small_slot(&thread->cache, size);
    u64 address = 0;
    if (likely(slot.span)) {
        u32 stack = cached_stack(&thread->stacks, frame);
        struct alloc_info info = {size, next_serial(&thread->cache), stack, family};
        address = make_small_block(slot, &info);
        count_block(&thread->cache, info.serial);
    }
    leave_thread(thread);
    return address;
}

// As allocate.
INLINE u64 allocate_inline(u64 size, u64 alignment, u32 family, bool zeroed, const u64 *frame)
{
    u64 address = alignment <= LINE && !zeroed ? try_allocate(size, family, frame) : 0;
    return likely(address) ? address : allocate(size, alignment, family, zeroed, frame);
}

INLINE bool release_with(struct thread *thread, u64 address, u32 family, u64 size, const u64 *frame)
{
    prefetch_shape(&thread->stacks, frame);
    struct slot_ref slot = slot_starting_at(address);
    if (unlikely(!slot.span || slot.span->slot_size > FAST_LIMIT))
        return false;
    struct slot *record = record_of(slot);
    __builtin_prefetch(record);
    u64 stack = cached_stack(&thread->stacks, frame);
    if (unlikely(!is_live_as(*record, address) || !is_as_made(*record, family, size) ||
                 !record_release(record, stack)))
        return false;
    set_shadow_free(offset_of(address), slot.span->slot_size);
    small_release(&thread->cache, slot.span, slot.index);
    return true;
}

INLINE bool try_release(u64 address, u32 family, u64 size, const u64 *frame)
{
    struct thread *thread = address && unusual_from ? enter_ready_thread() : NULL;
    if (unlikely(!thread))
        return false;
    bool released = release_with(thread, address, family, size, frame);
    leave_thread(thread);
    return released;
}
