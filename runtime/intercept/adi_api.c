// Implements the calls of adi.h, which a debugger makes too.
#include "intercept/adi_api.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"
#include "intercept/alloc_events.h"
#include "intercept/intercept.h"
#include "journal/journal.h"
#include "pools/pools.h"
#include "pools/regions.h"
#include "remap/remap.h"
#include "report/report.h"
#include "unwind/site.h"

static u64 original_pointer(u64 address)
{
    u64 start, offset = offset_of(address);
    struct region_state *region = in_views(address) ? region_at(offset) : NULL;
    if (region && region->outside_heap)
        return region->address + offset % REGION;
    struct slot outer = in_views(address) ? malloc_block_at(offset, &start) : (struct slot){0};
    return outer.low ? tagged(offset, SLOT_VERSION(outer)) : address;
}

// Only a small block is in view 0. A large one's own pointer matches whatever is cut from it.
// To MTE, 0 is a tag like any other.
static u64 unversion(u64 address)
{
    return in_small_span(address) && !state_has(STATE_MTE) ? tagged(offset_of(address), 0)
                                                           : original_pointer(address);
}

static u32 version_at(u64 offset)
{
    const struct pool_block *block = live_pool_block(offset, 0), *last = pool_block_at(offset);
    u64 start;
    struct slot outer = malloc_block_at(offset, &start);
    if (block)
        return SLOT_VERSION(*block);
    if (SLOT_LIVE(outer) && !(last && last->outer == SLOT_SERIAL(outer)))
        return SLOT_VERSION(outer);
    return last || outer.low ? VERSION_FREE : 0;
}

static u64 with_version(u64 address)
{
    u64 offset = pool_offset(address);
    const struct pool_block *block = offset == NOWHERE ? NULL : live_pool_block(offset, 0);
    u32 version = offset == NOWHERE ? 0 : version_at(offset);
    bool usable = block ? version && !(block->flags & POOL_UNTAGGED) : version > VERSION_FREE;
    return usable ? tagged(offset, version) : unversion(address);
}

static void note_untagged(u32 reason)
{
    fetch_add(&header->pool_blocks_untagged, 1);
    notify_once(NOTICE_POOL_UNTAGGED, reason);
}

// Whether the range is inside a live block from malloc, or else clear of that heap. If neither, the
// pointer stays as it is, and its use is then reported as an error of that block.
static bool may_be_pool(u64 address, u64 size)
{
    u64 start, offset = offset_of(address);
    struct region_state *region = region_at(offset);
    if (!in_views(address) || (region && region->outside_heap))
        return true;
    struct slot outer = malloc_block_at(offset, &start);
    return SLOT_LIVE(outer) && offset + size <= start + SLOT_SIZE(outer);
}

// A negative version means any.
static u64 mark_block(u64 address, u64 size, int version, u32 stack)
{
    if (!address || !size || size >= HEAP_LIMIT || !may_be_pool(address, size))
        return address;
    u32 untagged = 0;
    u64 offset = prepare_range(address, size, &untagged);
    lock(&heap_lock);
    struct pool_block *block =
        offset == NOWHERE ? NULL : add_block(address, offset, size, version, stack);
    if (block && untagged)
        block->flags |= POOL_UNTAGGED;
    u64 result = block && !untagged ? tagged(offset, SLOT_VERSION(*block)) : address;
    unlock(&heap_lock);
    if (!block || untagged)
        note_untagged(untagged ?: UNTAGGED_NO_ROOM);
    return result;
}

// The stack is that of the caller of adi_request.
INLINE u64 mark_unobserved(u64 service, u64 address, u64 size, u64 version, const u64 *frame)
{
    struct thread *thread = enter_thread();
    if (!thread)
        return address;
    u32 stack = caller_stack(thread, frame);
    u64 result = address;
    bool sound = true;
    if (service == API_CALL_MARK_FREE) {
        sound = mark_free(address, size, stack);
        result = original_pointer(address);
    } else if (service == API_CALL_MARK_MALLOC || (version && version <= VERSION_LAST)) {
        result =
            mark_block(address, size, service == API_CALL_MARK_MALLOC ? -1 : (int)version, stack);
        thread->cache.blocks += result != address;
    } else {
        result = unversion(mark_block(address, size, 0, stack));
    }
    leave_thread(thread);
    if (!sound)
        report_bad_free(in_views(address) ? address : tagged(pool_offset(address), 0),
                        OPERATION_FREE, FAMILY_ANY);
    return result;
}

static COLD u64 mark_observed(u64 service, u64 address, u64 size, u64 version, const u64 *frame)
{
    struct pool_snapshot before;
    before_pool_change(&before, address, size);
    u64 result = mark_unobserved(service, address, size, version, frame);
    after_pool_change(&before, service == API_CALL_MARK_FREE ? 0 : result);
    return result;
}

static u64 mark(u64 service, u64 address, u64 size, u64 version, const u64 *frame)
{
    return unlikely(is_observed()) ? mark_observed(service, address, size, version, frame)
                                   : mark_unobserved(service, address, size, version, frame);
}

EXPORTED u64 adi_request(u64 service, u64 address, u64 size, u64 version)
{
    switch (service) {
    case API_CALL_MARK_MALLOC:
    case API_CALL_MARK_FREE:
    case API_CALL_SET_VERSION:
        address = mark(service, address, size, version, FRAME);
        compiler_fence();
        return address;
    case API_CALL_UNVERSION:
        return unversion(address);
    case API_CALL_VERSION:
        return with_version(address);
    case API_CALL_GET_VERSION:
        return pool_offset(address) == NOWHERE ? 0 : version_at(pool_offset(address));
    case API_CALL_PROTECT:
        return protect_block(address, version);
    case API_CALL_UNPROTECT:
        return unprotect_block(address);
    }
    return address;
}

#if HAS_ATTACH
_Static_assert(sizeof(struct wrapped_call) == 104 && offsetof(struct wrapped_call, function) == 80,
               "entry.S has these numbers");

// The call's last word becomes a saved fp, which with the return address above it makes a frame.
static const u64 *frame_of(struct wrapped_call *call, const u64 *registers)
{
    call->pointer = registers[FRAME_POINTER];
    return &call->pointer;
}

CALLED_FROM_ASSEMBLY void before_wrapped_call(u64 *registers, struct wrapped_call *call)
{
    u64 *pointer = &registers[call->pointer];
    if (call->pointer)
        *pointer = mark(API_CALL_MARK_FREE, *pointer, 0, 0, frame_of(call, registers));
}

CALLED_FROM_ASSEMBLY void after_wrapped_call(u64 *registers, struct wrapped_call *call)
{
    if (call->size)
        registers[RESULT] =
            mark(API_CALL_MARK_MALLOC, registers[RESULT], call->size, 0, frame_of(call, registers));
}

#endif

void answer_probe(struct saved_registers *regs, const struct call *call)
{
    if (call->argument[0] == PROBE && call->argument[1] == PROTOCOL)
        skip_system_call(regs, (long)adi_request);
}
