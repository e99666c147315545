// Finds how much of the program's memory around a pool's page can be remapped with it.
#include "remap/window.h"
#include "heap/thread_cache.h"
#include "modules/modules.h"
#include "pools/regions.h"

#define WINDOW (2 * MIB) // remapped at once, as far as the mapping goes
#define THREAD_DESCRIPTOR_SIZE LEAST_PAGE

static bool is_past(const struct mapping *mapping, void *search)
{
    struct mapping *found = search;
    if (mapping->end <= found->start)
        return false;
    *found = *mapping;
    return true;
}

u32 find_mapping(u64 address, struct mapping *found)
{
    *found = (struct mapping){.start = address};
    if (!each_mapping(is_past, found))
        return UNTAGGED_NO_PROC;
    bool usable = found->start <= address && (found->protection & READ_WRITE) == READ_WRITE;
    return found->is_stack ? UNTAGGED_ON_STACK : usable ? 0 : UNTAGGED_NOT_WRITABLE;
}

static void leave_out(struct mapping *window, u64 page, u64 start, u64 end)
{
    if (end <= page)
        window->start = max(window->start, round_up(end, PAGE));
    else if (start >= page + PAGE)
        window->end = min(window->end, start & -PAGE);
}

// The kernel joins mappings that touch, so a pool's may go on into a module or a thread's stack.
void narrow_window(struct mapping *window, u64 page)
{
    window->start = max(window->start, page & -WINDOW);
    window->end = min(window->end, (page & -WINDOW) + WINDOW);
    EACH_MODULE (module) {
        if (module->loaded) {
            leave_out(window, page, module->start, module->end);
            if (module->start <= page && page < module->end)
                window->end = min(window->end, round_up(module->end, PAGE));
        }
    }
    EACH_THREAD (each)
        if (each->control_block)
            leave_out(window, page, each->control_block,
                      min(each->control_block + THREAD_DESCRIPTOR_SIZE,
                          each->control_block < page ? page : NOWHERE));
    u64 start, size = in_views(page) ? SLOT_SIZE(malloc_block_at(offset_of(page), &start)) : 0;
    if (size) {
        window->start = max(window->start, tagged(start, version_of(page)));
        window->end = min(window->end, round_up(tagged(start, version_of(page)) + size, PAGE));
    }
}
