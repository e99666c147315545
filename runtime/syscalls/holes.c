// Keeps pages of the heap inaccessible once the program has unmapped them.
//
// RESERVED_MEMORY would grow down into a hole in the heap, so that an access there found zeros
// instead of faulting. So the page above each hole is exchanged for an ordinary one.
#include "syscalls/holes.h"
#include "base/proc_maps.h"
#include "threads/stop_world.h"

static bool holes_in_children;

struct sweep {
    u64 previous_end;
    bool alone; // no other thread can be writing
};

static bool grows_down(const struct mapping *mapping)
{
    return !sys(mprotect, mapping->start, PAGE, mapping->protection | PROT_GROWSDOWN);
}

static void make_ordinary(u64 page, int protection)
{
    long copy = map_memory(0, PAGE, READ_WRITE, PRIVATE_MEMORY);
    if (failed(copy))
        return;
    sys(mprotect, page, PAGE, protection | PROT_READ);
    if (readable(page, PAGE)) {
        copy_bytes((void *)copy, (void *)page, PAGE);
        if (!failed(sys(mremap, copy, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, page)))
            copy = 0;
    }
    sys(mprotect, page, PAGE, protection);
    if (copy)
        sys(munmap, copy, PAGE);
}

static bool visit(const struct mapping *mapping, void *context)
{
    struct sweep *sweep = context;
    if (in_views(mapping->start) && mapping->start > sweep->previous_end && grows_down(mapping)) {
        if (sweep->alone || stop_other_threads())
            make_ordinary(mapping->start, mapping->protection);
        if (!sweep->alone)
            resume_other_threads();
    }
    sweep->previous_end = mapping->end;
    return false;
}

void keep_holes_open(void)
{
    if (!owns_state())
        return; // the child of a vfork cannot stop its parent's threads
    lock_all();
    each_mapping(visit, &(struct sweep){.alone = false});
    unlock_all();
}

void expect_holes_after_fork(void) { holes_in_children = true; }

void holes_after_fork(void)
{
    if (holes_in_children)
        each_mapping(visit, &(struct sweep){.alone = true});
}
