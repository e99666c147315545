// Handles the program's mmap, munmap, mprotect and the like where they meet the runtime's memory.
#include <linux/ioctl.h>
#include <linux/userfaultfd.h>

#include "heap/large.h"
#include "heap/memory_tags.h"
#include "heap/small_pages.h"
#include "heap/spans.h"
#include "journal/journal.h"
#include "syscalls/discards.h"
#include "syscalls/holes.h"
#include "syscalls/memory_locks.h"
#include "syscalls/mmap.h"
#include "syscalls/pool_mappings.h"
#include "unwind/site.h"

// Most of each view is reserved only so that no check takes other memory for the heap.
static void on_reserved_address(u64 address, u64 flags)
{
    if (flags & MAP_FIXED_NOREPLACE) {
        notify_once(NOTICE_ADDRESS_REFUSED, address);
    } else if (flags & MAP_FIXED) {
        notify_once(NOTICE_ADDRESS_TAKEN, address);
        turn_checks_off();
    }
}

// The kernel takes no tag on the address of a new mapping, and gives none.
static long perform_on_heap(struct call call)
{
    u64 *place = &call.argument[call.number == SYS_shmat], given = *place;
    if (HAS_VIEWS || call.number == SYS_munmap)
        return perform(&call);
    *place = mapped_address(given);
    if (call.number == SYS_mremap && call.argument[3] & MREMAP_FIXED)
        given = exchange(&call.argument[4], mapped_address(call.argument[4]));
    long result = perform(&call);
    if (call.number == SYS_mremap && state_has(STATE_MTE) && !failed(result) && !in_views(result))
        clear_page_tags(result, min(call.argument[1], call.argument[2]));
    return (u64)result == mapped_address(given) ? (long)given : result;
}

static void on_mmap(struct saved_registers *regs, struct call *call)
{
    u64 address = call->argument[0], size = call->argument[1];
    if (in_views(address) && offset_of(address) >= HEAP_LIMIT)
        on_reserved_address(address, call->argument[3]);
    if (locks_future_mappings() || mapped_address(address) != address) {
        long result = perform_on_heap(*call);
        if (!failed(result))
            lock_new_mapping(result, size);
        skip_system_call(regs, result);
    }
}

INLINE bool is_shared(u64 address) { return HAS_VIEWS && in_small_span(address); }

static bool keeps_pages(int advice)
{
    return advice <= MADV_WILLNEED || advice == MADV_HUGEPAGE || advice == MADV_NOHUGEPAGE ||
           advice == MADV_DONTDUMP || advice == MADV_DODUMP || advice == MADV_DONTFORK ||
           advice == MADV_DOFORK;
}

// Tags are put back at once, since neither the kernel nor a signal's frame can wait for a fault.
static void keep_tags(struct saved_registers *regs, const struct call *call)
{
    const u64 *a = call->argument;
    if (call->number == SYS_mremap && a[3] & MREMAP_FIXED && in_views(a[4])) {
        note_lost_tags(a[4], a[2]);
        restore_tags(a[4], a[2]);
    }
    if (!in_views(a[0]))
        return;
    if (call->number == SYS_mremap) {
        note_lost_tags(a[0], a[1]);
    } else if (call->number == SYS_madvise && !keeps_pages(a[2])) {
        note_lost_tags(a[0], a[1]);
        restore_tags(a[0], a[1]);
    } else if ((call->number == SYS_mprotect || call->number == SYS_pkey_mprotect) &&
               a[2] & PROT_WRITE && may_have_lost_tags(a[0])) {
        skip_system_call(regs, perform(call));
        restore_tags(a[0], a[1]);
    }
}

void on_shmdt(struct saved_registers *regs, const struct call *call)
{
    if (HAS_VIEWS || !in_views(call->argument[0]))
        return;
    skip_system_call(regs, perform_on_heap(*call));
    keep_holes_open();
}

// It would be no use to take the tag off, since faults are then described without it too.
void note_userfault_range(const struct call *call)
{
    const struct uffdio_range *range = (const void *)call->argument[2];
    if ((u32)call->argument[1] == UFFDIO_REGISTER && readable((u64)range, sizeof *range) &&
        in_views(range->start) && version_of(range->start))
        notify_once(NOTICE_USERFAULT_REFUSED, 0);
}

NOINLINE void on_mapping_call(struct saved_registers *regs, struct call *call)
{
    u64 *a = call->argument;
    if (header->pool_blocks && on_pool_mapping(regs, call))
        return;
    u64 address = a[call->number == SYS_shmat];
    bool moves_here = call->number == SYS_mremap && a[3] & MREMAP_FIXED;
    if (moves_here && in_views(a[4]) && !is_shared(a[4]))
        note_mapping_change(a[4], a[2]);
    if (in_views(address) && !is_shared(address))
        note_mapping_change(address, call->number == SYS_shmat ? PAGE : a[1]);
    if (in_views(address) && call->number == SYS_madvise && (int)a[2] == MADV_DONTFORK)
        expect_holes_after_fork();
    bool unmaps = in_views(address) && (call->number == SYS_munmap || call->number == SYS_mremap);
    // qemu-user takes no tag in madvise either.
    bool takes_no_tag = call->number == SYS_shmat || (!HAS_VIEWS && call->number == SYS_madvise);
    if (is_shared(address) || (moves_here && is_shared(a[4])))
        skip_system_call(regs, change_small_pages(call));
    else if (unmaps || (moves_here && in_views(a[4])) || (takes_no_tag && in_views(address)))
        skip_system_call(regs, perform_on_heap(*call));
    else if (call->number == SYS_mmap)
        on_mmap(regs, call);
    else if (call->number == SYS_madvise && !in_views(address))
        on_discard(regs, call);
    if (unmaps)
        keep_holes_open();
    if (state_has(STATE_MTE))
        keep_tags(regs, call);
}
