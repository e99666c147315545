// Each copy of unwritten bytes goes into a ring. A byte's origin is looked up only for a report.
#include "marks/copies.h"
#include "marks/unwritten.h"

#define REMEMBERED (32 * KIB)
#define CHUNK 256

static struct copy {
    u64 to, size, serial;
    struct origin from;
    bool in_step;
} ring[REMEMBERED];
static u64 copy_count;

struct origin origin_now(const struct holder *holder, u64 address)
{
    return (struct origin){address, holder->record, copy_count};
}

void note_copy(const struct holder *holder, u64 to, u64 size, struct origin from, bool in_step)
{
    u64 number = state_has(STATE_THREADED) ? fetch_add(&copy_count, 1) : copy_count++;
    ring[number % REMEMBERED] = (struct copy){to, size, SLOT_SERIAL(holder->record), from, in_step};
}

bool trace_back(struct origin *origin)
{
    bool found = false;
    u64 oldest = copy_count - min(copy_count, REMEMBERED);
    for (u64 number = origin->copies; number > oldest;) {
        struct copy copy = ring[--number % REMEMBERED];
        u64 within = origin->address - copy.to;
        if (within >= copy.size || copy.serial != SLOT_SERIAL(origin->record))
            continue;
        *origin = copy.from;
        origin->address += copy.in_step ? within : 0;
        number = min(number, origin->copies);
        found = true;
    }
    return found;
}

static void copy_chunk(u64 to, u64 from, u64 size)
{
    u64 words[CHUNK / sizeof(u64)], changed = 0;
    if (!owns_marks(from) || !owns_marks(from + size - 1) || !first_marked(from, size)) {
        mark_written(to, size);
        return;
    }
    for (u64 i = 0; i * sizeof(u64) < size; i++) {
        words[i] = ((const u64 *)mark_of(from))[i] & ~(MARK_OWN * EACH_BYTE);
        changed |= words[i] & ~(words[i] >> 6) & EACH_BYTE;
    }
    claim_marks(to);
    claim_marks(to + size - 1);
    volatile u8 *target = mark_of(to);
    for (u64 i = 0; i < size / sizeof(u64); i++)
        ((volatile u64 *)target)[i] = words[i];
    for (u64 i = size & -sizeof(u64); i < size; i++)
        target[i] = ((u8 *)words)[i];
    for (u64 i = 0; changed && i < size; i++)
        if (is_changed(((u8 *)words)[i]))
            mark_changed(to + i, *(const u8 *)(from + i), changed_bits(from + i), false);
}

static void copy_range(u64 to, u64 from, u64 size)
{
    struct holder source = holder_of(from), target = holder_of(to);
    if (from + size > source.end || to + size > target.end) {
        mark_written(to, size);
        return;
    }
    bool backwards = to - from < size;
    for (u64 done = 0, part; done < size; done += part) {
        part = min(size - done, CHUNK);
        u64 at = backwards ? size - done - part : done;
        copy_chunk(to + at, from + at, part);
    }
    note_copy(&target, to, size, origin_now(&source, from), true);
}

void copy_marks(u64 to, u64 from, u64 size)
{
    if (!in_views(to) || to == from || !size)
        return;
    mark_on_demand(from);
    if (!in_views(from) || size >= HEAP_LIMIT || !first_marked(from, size)) {
        mark_written(to, size);
        return;
    }
    for (u64 at = to & -UNIT; at < min(to + size, holder_of(to).end); at += UNIT)
        mark_on_demand(at);
    copy_range(to, from, size);
}

void move_marks(u64 to, u64 from, u64 size)
{
    u64 first = first_marked(from, size);
    mark_written(to, size);
    // In pieces, since most of a large block has no marks.
    for (u64 part; first; first = first_marked(first + part, from + size - first - part)) {
        part = min(from + size - first, UNIT);
        copy_range(to + first - from, first, part);
    }
    for (u64 at = 0; at + UNIT <= size; at += UNIT)
        if (unmarked_units[offset_of(from + at) / UNIT])
            unmarked_units[offset_of(to + at) / UNIT] = true;
}
