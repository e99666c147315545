// Addresses at which the program wants no bad access reported.
#include "annotations/quiet_ranges.h"
#include "heap/spans.h"

// Under heap_lock. They do not overlap.
static struct range {
    u64 start, end;
} ranges[1024];
static u32 count, replaced;

// With no room left, each is replaced in turn.
static void append(u64 start, u64 end)
{
    if (start < end)
        ranges[count < COUNT_OF(ranges) ? count++ : replaced++ % count] =
            (struct range){start, end};
}

static void cut_out(u64 start, u64 end)
{
    for (u32 i = count; i--;) {
        struct range old = ranges[i];
        if (old.start >= end || start >= old.end)
            continue;
        ranges[i] = ranges[--count];
        append(old.start, start);
        append(end, old.end);
    }
}

static void set_range(u64 address, u64 size, bool quiet)
{
    u64 end = address + min(size, -1UL - address);
    lock(&heap_lock);
    cut_out(address, end);
    if (quiet)
        append(address, end);
    unlock(&heap_lock);
}

void add_quiet_range(u64 address, u64 size) { set_range(address, size, true); }
void remove_quiet_range(u64 address, u64 size) { set_range(address, size, false); }

bool is_quiet_address(u64 address)
{
    if (!load_acquire(&count))
        return false;
    bool found = false;
    lock(&heap_lock);
    for (u32 i = 0; i < count && !found; i++)
        found = ranges[i].start <= address && address < ranges[i].end;
    unlock(&heap_lock);
    return found;
}
