// Handles advice, protections and mappings on pages that the program has aligned inside small
// blocks. The kernel treats shared memory differently, and a forked child's is mapped afresh, so
// what was done to each page is noted and done again there.
#include <sys/shm.h>

#include "heap/small_pages.h"
#include "heap/spans.h"

enum page_note {
    PROTECTION = READ_WRITE | PROT_EXEC, // holds its difference from READ_WRITE
    WIPED_ON_FORK = 8,
    KEPT_FROM_FORK = 16,
    GUARDED = 32,
    REPLACED = 64, // no longer the heap's memory, so the kernel does all that is needed
};

// For each region that has any, a byte for each page in each view. Changed under heap_lock.
static u8 (*notes[HEAP_LIMIT / REGION])[REGION / PAGE];

bool small_pages_remapped;

static u8 note_at(u64 page)
{
    __auto_type region = notes[offset_of(page) / REGION];
    return region ? region[version_of(page)][page % REGION / PAGE] : 0;
}

#define EACH_PAGE(page, address, size)                                                             \
    for (u64 page = (address); page - (address) < (size) && in_small_span(page); page += PAGE)

static void set_notes(u64 address, u64 size, u8 cleared, u8 set)
{
    lock(&heap_lock);
    EACH_PAGE (page, address, size) {
        __auto_type region = &notes[offset_of(page) / REGION];
        if (!*region && set)
            *region = arena_take(&spare_arena, VIEW_COUNT * sizeof **region);
        if (*region)
            (*region)[version_of(page)][page % REGION / PAGE] = (note_at(page) & ~cleared) | set;
    }
    unlock(&heap_lock);
}

static void *unprotected(u64 page) { return (void *)tagged(offset_of(page), 0); }

static long advise(const struct call *call)
{
    u64 address = call->argument[0], size = call->argument[1];
    int advice = call->argument[2];
    if (address % PAGE)
        return perform(call);
    long failure;
    switch (advice) {
    case MADV_REMOVE:
        if (!(note_at(address) & REPLACED))
            return -EINVAL;
        return perform(call);
    case MADV_DONTNEED:
    case MADV_DONTNEED_LOCKED:
    case MADV_FREE:
    case MADV_WIPEONFORK:
        // With no length it does nothing, but a seccomp filter or an old kernel may refuse it.
        if ((failure = perform(&(struct call){SYS_madvise, {address, 0, advice}})))
            return failure;
        EACH_PAGE (page, address, size) {
            struct call one = {SYS_madvise, {page, PAGE, advice}};
            failure = note_at(page) & REPLACED ? perform(&one) : 0;
            if (failure)
                return failure;
            if (!(note_at(page) & REPLACED) && advice != MADV_WIPEONFORK && advice != MADV_FREE)
                fill_bytes(unprotected(page), 0, PAGE);
        }
        if (advice == MADV_WIPEONFORK)
            set_notes(address, size, 0, WIPED_ON_FORK);
        return 0;
    }
    failure = perform(call);
    if (failure)
        return failure;
    if (advice == MADV_KEEPONFORK)
        set_notes(address, size, WIPED_ON_FORK, 0);
    if (advice == MADV_DONTFORK || advice == MADV_DOFORK)
        set_notes(address, size, KEPT_FROM_FORK, advice == MADV_DONTFORK ? KEPT_FROM_FORK : 0);
    if (advice == MADV_GUARD_INSTALL || advice == MADV_GUARD_REMOVE)
        set_notes(address, size, GUARDED, advice == MADV_GUARD_INSTALL ? GUARDED : 0);
    if (advice == MADV_GUARD_INSTALL)
        EACH_PAGE (page, address, size)
            fill_bytes(unprotected(page), 0, PAGE);
    return 0;
}

// Moved as they are, the pages would go on sharing their bytes with later blocks.
static void make_private(u64 address, u64 size)
{
    u64 length = 0;
    EACH_PAGE (page, address, size) {
        if (note_at(page) & REPLACED)
            return;
        length += PAGE;
    }
    int protection = (note_at(address) & PROTECTION) ^ READ_WRITE;
    if (!length || failed(map_memory(address, length, READ_WRITE, PRIVATE_MEMORY | MAP_FIXED)))
        return;
    copy_bytes((void *)address, unprotected(address), length);
    sys(mprotect, address, length, protection);
    set_notes(address, length, -1, REPLACED);
}

long change_small_pages(const struct call *call)
{
    const u64 *a = call->argument;
    if (call->number == SYS_madvise)
        return advise(call);
    if (call->number != SYS_mprotect && !load_acquire(&small_pages_remapped)) {
        lock(&heap_lock);
        small_pages_remapped = true;
        unlock(&heap_lock);
    }
    if (call->number == SYS_mremap && in_small_span(a[0]) && a[0] % PAGE == 0)
        make_private(a[0], a[1]);
    long result = perform(call);
    if (failed(result))
        return result;
    struct shmid_ds segment;
    switch (call->number) {
    case SYS_mprotect:
    case SYS_pkey_mprotect:
        set_notes(a[0], a[1], PROTECTION, (a[2] ^ READ_WRITE) & PROTECTION);
        break;
    case SYS_munmap:
        set_notes(a[0], a[1], -1, REPLACED);
        break;
    case SYS_mmap:
    case SYS_mremap:
        set_notes(result, a[call->number == SYS_mmap ? 1 : 2], -1, REPLACED);
        break;
    case SYS_shmat:
        if (!sys(shmctl, a[0], IPC_STAT, &segment))
            set_notes(result, segment.shm_segsz, -1, REPLACED);
        break;
    }
    return result;
}

bool has_changed_pages(u64 address, u64 size)
{
    if (!notes[offset_of(address) / REGION] && !notes[offset_of(address + size - 1) / REGION])
        return false;
    EACH_PAGE (page, address & -PAGE, size + address % PAGE) {
        if (note_at(page))
            return true;
    }
    return false;
}

u64 next_replaced_page(u64 offset, u32 version)
{
    u64 end = (offset & -REGION) + REGION;
    if (!notes[offset / REGION])
        return end;
    while (offset < end && !(note_at(tagged(offset, version)) & REPLACED))
        offset += PAGE;
    return offset;
}

// Advice that was rounded outwards, or that has outlasted its block, would take from the child
// some blocks that lie elsewhere in a native run.
static bool within_live_block(u64 page)
{
    struct slot_ref slot = slot_at(offset_of(page));
    u64 start = slot.span ? tagged(start_of(slot), version_of(page)) : 0;
    return start && page + PAGE <= start + live_size(start);
}

void redo_page_changes(u64 region_offset)
{
    __auto_type region = notes[region_offset / REGION];
    for (u32 version = VERSION_FIRST; region && version <= VERSION_LAST; version++) {
        for (u64 index = 0; index < REGION / PAGE; index++) {
            u8 note = region[version][index];
            u64 page = tagged(region_offset + index * PAGE, version);
            if (!note || note & REPLACED)
                continue;
            if (note & PROTECTION)
                sys(mprotect, page, PAGE, (note & PROTECTION) ^ READ_WRITE);
            if (note & GUARDED)
                sys(madvise, page, PAGE, MADV_GUARD_INSTALL);
            if (note & WIPED_ON_FORK && within_live_block(page))
                fill_bytes(unprotected(page), 0, PAGE);
            if (note & KEPT_FROM_FORK && within_live_block(page) && !sys(munmap, page, PAGE))
                region[version][index] = REPLACED;
        }
    }
}
