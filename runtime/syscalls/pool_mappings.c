// Makes the program's munmap, mremap and the like act on a pool's remapped pages as they would
// on the original ones.
#include "syscalls/pool_mappings.h"
#include "heap/spans.h"
#include "pools/pools.h"
#include "pools/regions.h"
#include "remap/remap.h"
#include "remap/window.h"
#include "unwind/site.h"

enum change { LOOK, UNMAP, ZERO, PROTECT };

static bool change_offsets(u64 offset, u64 size, enum change change, int protection, u32 stack)
{
    bool copied = false;
    EACH_PAGE_RUN (at, end, offset, offset + size) {
        u8 state = page_state(at);
        copied |= (state & KIND) == COPIED;
        if (state && change == UNMAP) {
            end_blocks(at, end - at, stack);
            unmap_views(at, end - at);
        } else if ((state & KIND) == COPIED && change == ZERO) {
            clear_store(&region_at(at)->store, at, end - at);
        } else if (state && change == PROTECT) {
            set_pages(at, end - at, in_every_view(state) ? (state & KIND) | protection : UNTOUCHED);
        }
    }
    return copied;
}

// Says whether any of the pages is a copy.
static bool change_pages(u64 address, u64 size, enum change change, int protection, u32 stack)
{
    if (address % PAGE || size >= USER_ADDRESS_LIMIT)
        return false;
    size = round_up(size, PAGE);
    bool copied = false;
    lock(&heap_lock);
    if (in_views(address) && region_at(offset_of(address)))
        copied = change_offsets(offset_of(address), min(size, HEAP_LIMIT - offset_of(address)),
                                change, protection, stack);
    for (const struct pool_region *each = outside_regions();
         each < outside_regions() + header->pool_region_count; each++) {
        u64 from = max(address, each->address), to = min(address + size, each->address + REGION);
        if (from < to)
            copied |=
                change_offsets(each->offset + from % REGION, to - from, change, protection, stack);
    }
    unlock(&heap_lock);
    return copied;
}

void pool_memory_gone(u64 address, u64 size)
{
    if (header->pool_region_count)
        change_pages(address, size, UNMAP, 0, 0);
}

static long unmap(u64 address, u64 size, u32 stack)
{
    change_pages(address, size, UNMAP, 0, stack);
    return sys(munmap, address, size);
}

// The kernel would refuse a range that is in pieces, and could not make a copy's memory grow.
static long emulate_mremap(const u64 *a, u32 stack)
{
    u64 old = a[0], had = round_up(a[1], PAGE), wanted = round_up(a[2], PAGE);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    bool must_move = a[3] & (MREMAP_FIXED | MREMAP_DONTUNMAP);
    if (!wanted || (must_move && !(a[3] & MREMAP_MAYMOVE)))
        return -EINVAL;
    if (!must_move && wanted <= had)
        return wanted < had && unmap(old + wanted, had - wanted, stack) ? -ENOMEM : (long)old;
    if (!must_move &&
        !failed(map_memory(old + had, wanted - had, READ_WRITE, flags | MAP_FIXED_NOREPLACE)))
        return old;
    if (!(a[3] & MREMAP_MAYMOVE) || !readable(old, min(had, wanted)))
        return -ENOMEM;
    if (a[3] & MREMAP_FIXED)
        change_pages(a[4], wanted, UNMAP, 0, stack);
    long fresh = a[3] & MREMAP_FIXED ? map_memory(a[4], wanted, READ_WRITE, flags | MAP_FIXED)
                                     : map_memory(0, wanted, READ_WRITE, flags);
    if (!failed(fresh)) {
        copy_pages(fresh, old, min(had, wanted));
        if (a[3] & MREMAP_DONTUNMAP)
            change_pages(old, had, ZERO, 0, stack);
        else
            unmap(old, had, stack);
    }
    return fresh;
}

u64 attached_size(u64 address)
{
    struct mapping found;
    lock(&heap_lock);
    find_mapping(address, &found);
    unlock(&heap_lock);
    return found.start == address && found.shared ? found.end - found.start : 0;
}

static bool moves_heap_pages(const u64 *argument)
{
    return in_views(argument[0]) || (argument[3] & MREMAP_FIXED && in_views(argument[4]));
}

bool on_pool_mapping(struct saved_registers *regs, struct call *call)
{
    u64 *a = call->argument, number = call->number;
    struct region_state *region = in_views(a[0]) ? region_at(offset_of(a[0])) : NULL;
    bool unmaps = number == SYS_munmap || number == SYS_mremap || number == SYS_shmdt;
    bool is_tagged = region && region->outside_heap;
    if (is_tagged && unmaps)
        a[0] = original_address(offset_of(a[0]));
    u32 stack = unmaps ? stack_at_site(regs) : 0;

    if (number == SYS_munmap || (number == SYS_mmap && a[3] & MAP_FIXED)) {
        change_pages(a[0], a[1], UNMAP, 0, stack);
    } else if (number == SYS_shmdt) {
        change_pages(a[0], attached_size(a[0]), UNMAP, 0, stack);
    } else if (number == SYS_brk) {
        u64 top = sys(brk, 0), kept = round_up(a[0], PAGE);
        if (a[0] && kept < top)
            change_pages(kept, top - kept, UNMAP, 0, stack);
    } else if (number == SYS_mprotect && !is_tagged) {
        change_pages(a[0], a[1], PROTECT, a[2] & (READ_WRITE | PROT_EXEC), stack);
    } else if (number == SYS_mremap && change_pages(a[0], a[1], LOOK, 0, stack)) {
        skip_system_call(regs, emulate_mremap(a, stack));
        return true;
    } else if (number == SYS_mremap && (is_tagged || !moves_heap_pages(a))) {
        long result = perform(call);
        u64 kept = (u64)result == a[0] ? round_up(a[2], PAGE) : 0;
        if (!failed(result) && kept < a[1])
            change_pages(a[0] + kept, a[1] - kept, UNMAP, 0, stack);
        skip_system_call(regs, result);
        return true;
    } else if (number == SYS_madvise && ((int)a[2] == MADV_DONTNEED || (int)a[2] == MADV_FREE) &&
               change_pages(a[0], a[1], ZERO, 0, stack)) {
        a[2] = MADV_DONTNEED; // shared memory refuses the other
    } else if (!is_tagged) {
        return false;
    }
    if (!is_tagged && number != SYS_madvise)
        return false;
    skip_system_call(regs, perform(call));
    return true;
}
