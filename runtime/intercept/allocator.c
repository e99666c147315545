// Allocates, frees and resizes blocks for the interceptors, by the allocator that suits each.
#include "intercept/allocator.h"
#include "heap/large.h"
#include "heap/memory_tags.h"
#include "heap/moves.h"
#include "heap/shadow.h"
#include "heap/small.h"
#include "heap/small_pages.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"
#include "intercept/guard.h"
#include "intercept/mte.h"
#include "intercept/serials.h"
#include "journal/journal.h"
#include "marks/copies.h"
#include "report/report.h"

#define ALWAYS_MOVED_UP_TO (4 * KIB)
#define COPY_BUDGET (16 * MIB) // for each thread's reallocs of bigger blocks that fit in place
#define COPY_BUDGET_PER_CALL 64

u64 unusual_from = SMALL_LIMIT + 1;

// Blocks are made of whole lines, so these two may overrun `size` up to the next 32 bytes.
INLINE void zero_block(u64 address, u64 size)
{
    if (size > 256 || state_has(STATE_MTE)) {
        fill_bytes((void *)address, 0, size);
        return;
    }
    for (volatile u64 *word = (u64 *)address; (u64)word < address + size; word += 4)
        word[0] = 0, word[1] = 0, word[2] = 0, word[3] = 0;
}

INLINE void copy_block(u64 to, u64 from, u64 size)
{
    if (size > 128 || !unusual_from) { // the other engines have padding after a block
        copy_bytes((void *)to, (void *)from, size);
        return;
    }
    for (u64 i = 0; i * sizeof(u64) < size; i++)
        ((volatile u64 *)to)[i] = ((u64 *)from)[i];
}

// Natively the kernel refuses what it could never back. Our mappings exist already, so ask it.
static COLD bool kernel_would_grant(u64 size)
{
    long trial = map_memory(0, size, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS);
    return !failed(trial) && !sys(munmap, trial, size);
}

INLINE u64 allocate_any(struct cache *cache, u64 alignment, const struct alloc_info *info,
                        bool zeroed)
{
    // When new has failed, the library's own asks again.
    if ((long)info->size < 0 && info->size != IMPOSSIBLE && info->family != FAMILY_ANY)
        warn_of_negative_size(info->size);
    if (info->size >= GIB && !kernel_would_grant(info->size))
        return 0;
    u64 address = state_has(STATE_GUARD) ? guard_allocate(alignment, info) : 0;
    if (address)
        return address;
    if (state_has(STATE_MTE) && info->size > WHOLLY_TAGGED)
        notify_once(NOTICE_MIDDLE_UNTAGGED, WHOLLY_TAGGED);
    if (info->size > SMALL_LIMIT || alignment >= PAGE)
        return large_allocate(alignment, info, zeroed);
    // Spans are aligned, so slots whose size is a power of two are too.
    u64 fit = alignment <= LINE ? info->size : 1UL << log2_up(max(info->size, alignment));
    address = make_small_block(choose_small_slot(cache, fit), info);
    if (zeroed && address)
        zero_block(address, info->size);
    return address;
}

static NOINLINE u64 allocate_unusual(struct cache *cache, u64 alignment,
                                     const struct alloc_info *info, bool zeroed)
{
    bool needs_untouched_pages = marks && info->size > EAGERLY_MARKED;
    u64 address = allocate_any(cache, alignment, info, zeroed || needs_untouched_pages);
    if (marks && address && zeroed)
        mark_written(address, info->size);
    else if (marks && address)
        mark_unwritten(address, info->size, needs_untouched_pages);
    return address;
}

INLINE u64 allocate_in(struct thread *thread, u64 size, u64 alignment, u32 family, u32 stack,
                       bool zeroed)
{
    struct cache *cache = &thread->cache;
    struct alloc_info info = {size, next_serial(cache), stack, family};
    u64 address;
    if (likely(size < unusual_from && alignment <= LINE)) {
        address = make_small_block(choose_small_slot(cache, size), &info);
        if (zeroed && address)
            zero_block(address, size);
    } else {
        struct alloc_info copy = info; // so that the original can stay in registers
        address = allocate_unusual(cache, alignment, &copy, zeroed);
        if (settings.malloc_fill && address && !zeroed)
            fill_bytes((void *)address, (u8)settings.malloc_fill, size);
    }
    if (likely(address))
        count_block(cache, info.serial);
    return address;
}

FLAT u64 allocate(u64 size, u64 alignment, u32 family, bool zeroed, const u64 *frame)
{
    struct thread *thread = enter_thread();
    if (unlikely(!thread))
        return 0;
    // When new fails, the library's own tries again through malloc, or memalign.
    if (unlikely(thread->new_failed) && size - thread->failed_size < PAGE)
        family = FAMILY_ANY;
    u64 address = allocate_in(thread, size, alignment, family, caller_stack(thread, frame), zeroed);
    if (unlikely(!address) && family_in(family) != FAMILY_MALLOC) {
        thread->new_failed = true;
        thread->failed_size = size;
    }
    leave_thread(thread);
    return address;
}

// The size to ask of the original allocator after ours could not serve: the true one if only our
// addresses have run out, so that the program goes on with an unchecked block.
COLD u64 fallback_size(u64 size)
{
    if (size >= USER_ADDRESS_LIMIT || !within_allowance(size) || !kernel_would_grant(size))
        return IMPOSSIBLE;
    set_state_flag(STATE_UNTRACKED_BLOCKS);
    notify_once(NOTICE_HEAP_FULL, size);
    return size;
}

// False if another thread has just freed the block.
INLINE bool release_in(struct thread *thread, struct slot_ref slot, u32 stack)
{
    struct slot *record = record_of(slot);
    if (unlikely(!record_release(record, stack)))
        return false;
    if (unlikely(slot.span->flags & SPAN_LARGE)) {
        if (marks)
            release_marks(tagged(start_of(slot), 0), SLOT_SIZE(*record));
        if (HAS_GUARD_ENGINE && slot.span->flags & SPAN_GUARDED)
            guard_release(slot.span, slot.index);
        else
            large_release(slot.span, slot.index);
    } else {
        // The record is often not in the cache yet, so no branch of a small block waits for it.
        u64 slot_size = slot.span->slot_size;
        if (unlikely(settings.free_fill))
            fill_bytes((void *)tagged(start_of(slot), SLOT_VERSION(*record)),
                       (u8)settings.free_fill, SLOT_SIZE(*record));
        if (unlikely(state_has(STATE_MTE)))
            tag_freed_block(start_of(slot), SLOT_SIZE(*record));
        set_shadow_free(start_of(slot),
                        likely(slot_size <= 16 * LINE) ? slot_size : SLOT_SIZE(*record));
        small_release(&thread->cache, slot.span, slot.index);
    }
    return true;
}

// The array goes all the same, so that it is no leak as well.
static COLD void release_invalid(u64 address, u32 way, const u64 *frame)
{
    u64 start = counted_array(address, OPERATION_FREE, way);
    if (start)
        release(start, live_record(start).high >> SLOT_FAMILY_SHIFT, NO_SIZE, frame);
    else
        report_bad_free(address, OPERATION_FREE, family_in(way));
}

FLAT void release(u64 address, u32 way, u64 size, const u64 *frame)
{
    struct slot_ref slot = live_block(address);
    if (likely(slot.span)) {
        check_release(record_of(slot), address, OPERATION_FREE, way, size);
        if (unlikely(state_has(STATE_MTE)))
            check_padding(slot);
        struct thread *thread = enter_thread();
        if (unlikely(!thread))
            return;
        bool released = release_in(thread, slot, caller_stack(thread, frame));
        leave_thread(thread);
        if (likely(released))
            return;
    }
    release_invalid(address, way, frame);
}

static bool fits_in_place(const struct span_state *span, u64 size)
{
    if (span->flags & SPAN_GUARDED)
        return false;
    if (span->flags & SPAN_LARGE)
        return size <= span->slot_size - LINE && size >= span->slot_size / 4;
    return size <= span->slot_size && class_of(size) + 1 >= span->class;
}

// Moving exposes a pointer that was kept. It is cheap for a small block, and for a big one that
// grows by a good part of itself, which cannot happen often. Other moves come out of a budget that
// grows with the number of calls, so that a loop of reallocs stays linear.
static bool may_afford_move(struct cache *cache, const struct span_state *span, u64 address,
                            u64 old, u64 size)
{
    u64 common = min(old, size);
    if (common <= ALWAYS_MOVED_UP_TO || (size > old && size - old >= old / 8))
        return true;
    u64 budget = COPY_BUDGET + COPY_BUDGET_PER_CALL * (cache->blocks + ++cache->reallocs);
    if (cache->copied + common > budget || span->mapping_changed ||
        (HAS_VIEWS && has_changed_pages(address, common))) // which may be unreadable
        return false;
    cache->copied += common;
    return true;
}

static void resize_in_place(struct slot_ref slot, u64 size, u32 stack)
{
    struct span_state *span = slot.span;
    struct slot *record = slot_record(span, slot.index);
    u64 old = SLOT_SIZE(*record), offset = slot_offset(span, slot.index);
    if (!state_has(STATE_RESIZED))
        set_state_flag(STATE_RESIZED);
    if (state_has(STATE_MTE))
        tag_resized_block(tagged(offset, SLOT_VERSION(*record)), old, size);
    record->low = ((record->low + size - old) & ((1UL << SLOT_ALLOCATED_SHIFT) - 1)) |
                  (u64)stack << SLOT_ALLOCATED_SHIFT;
    if (unlikely(header->noaccess)) // as if it had moved
        mark_accessible(tagged(offset, 0), old);
    // Only the lines that change are set; an entry looks two lines ahead.
    u64 unchanged = min(old, size) < ENTRY_REACH ? 0 : (min(old, size) - ENTRY_REACH) & -LINE;
    if (span->flags & SPAN_LARGE) {
        clear_shadow(offset + unchanged, old - unchanged);
        large_resized(span, tagged(offset, SLOT_VERSION(*record)), old, size);
        u64 needed = round_up(size, PAGE);
        if (old > needed + 16 * PAGE)
            sys(madvise, tagged(offset + needed, SLOT_VERSION(*record)), old - needed,
                MADV_DONTNEED);
    } else {
        if (size < old)
            set_shadow_free(offset + unchanged, old - unchanged);
        set_shadow_live(offset + unchanged, size - unchanged, SLOT_VERSION(*record));
    }
}

static COLD void mark_resized(const struct span_state *span, u64 address, u64 old, u64 size)
{
    if (size < old)
        release_marks(address + round_up(size, UNIT), old - min(old, round_up(size, UNIT)));
    else if (span->mapping_changed)
        mark_written(address + old, size - old);
    else
        mark_unwritten(address + old, size - old, false);
}

// Realloc of something that is no live block. The program goes on with a new block, which has
// the old contents if they are still there.
static COLD u64 reallocate_invalid(u64 address, u64 size, const u64 *frame)
{
    if (!counted_array(address, OPERATION_REALLOC, FAMILY_MALLOC))
        report_bad_free(address, OPERATION_REALLOC, FAMILY_MALLOC);
    u64 fresh = allocate(size, 0, FAMILY_MALLOC, ZEROFILL, frame);
    struct slot_ref slot = in_views(address) ? slot_at(offset_of(address)) : (struct slot_ref){0};
    u64 known = slot.span ? slot_offset(slot.span, slot.index + 1) - offset_of(address)
                          : PAGE - address % PAGE;
    if (marks && fresh)
        mark_written(fresh, size);
    if (fresh && readable(address, min(size, known)))
        copy_bytes((void *)fresh, (void *)address, min(size, known));
    return fresh;
}

// Gives 0 only if the block has to move and there is no memory.
INLINE u64 resize(struct thread *thread, struct slot_ref slot, u64 address, u64 size, u32 stack,
                  original_function *original)
{
    u64 old = SLOT_SIZE(*record_of(slot)), common = min(size, old);
    bool fits = fits_in_place(slot.span, size), by_pages = common >= MIB;
    u64 fresh = 0;
    if (!fits || may_afford_move(&thread->cache, slot.span, address, old, size))
        fresh = allocate_in(thread, size, 0, FAMILY_MALLOC, stack, by_pages);
    if (!fresh && fits) {
        resize_in_place(slot, size, stack);
        if (unlikely(marks))
            mark_resized(slot.span, address, old, size);
        return address;
    }
    if (unlikely(!fresh)) {
        by_pages = false;
        fresh = ORIGINAL(0, fallback_size(size));
    }
    if (likely(fresh)) {
        if (!by_pages || !large_move(fresh, address, common))
            copy_block(fresh, address, common);
        if (unlikely(marks) && in_views(fresh)) {
            move_marks(fresh, address, common);
            if (by_pages)
                mark_unwritten(fresh + common, size - common, true);
        }
        note_move(address, slot, fresh);
        release_in(thread, slot, stack);
    }
    return fresh;
}

FLAT u64 reallocate(u64 address, u64 size, bool zeroed, original_function *original,
                    const u64 *frame)
{
    struct slot_ref slot = live_block(address);
    if (unlikely(!slot.span))
        return reallocate_invalid(address, size, frame);
    check_release(record_of(slot), address, OPERATION_REALLOC, FAMILY_MALLOC, NO_SIZE);
    if (unlikely(state_has(STATE_MTE)))
        check_padding(slot);
    struct thread *thread = enter_thread();
    if (unlikely(!thread))
        return ORIGINAL(0, IMPOSSIBLE);
    u64 old = SLOT_SIZE(*record_of(slot));
    u32 protection = unlikely(header->protections) ? protection_of(address) : 0;
    u64 result = resize(thread, slot, address, size, caller_stack(thread, frame), original);
    leave_thread(thread);
    if (unlikely(zeroed || settings.malloc_fill) && result && size > old) {
        if (marks)
            mark_written(result + old, size - old);
        fill_bytes((void *)(result + old), zeroed ? 0 : (u8)settings.malloc_fill, size - old);
    }
    if (unlikely(protection) && result)
        renew_protection(result, protection);
    return result;
}
