// Copies into an error's record all that may explain it, so that it needs no heap to be read.
#include "modules.h"
#include "report.h"
#include "table.h"

#define SLOTS_SEARCHED 64 // on each side
#define UNITS_SEARCHED 64

// All under report_lock.
static struct block blocks[24];
static u32 block_count;
static u32 stacks_added[1 + 2 * COUNT_OF(blocks)], stack_count;
static u32 modules_added[128], module_count;

static bool first_time(u32 *list, u32 *count, u32 limit, u32 value)
{
    for (u32 i = 0; i < *count; i++)
        if (list[i] == value)
            return false;
    if (!value || *count == limit)
        return false;
    list[(*count)++] = value;
    return true;
}

static void add_part(u32 tag, const void *bytes, u64 size)
{
    struct record *part = begin_record(tag);
    add_bytes(bytes, size);
    end_record(part);
}

static void add_stack(u32 id)
{
    if (!first_time(stacks_added, &stack_count, COUNT_OF(stacks_added), id))
        return;
    const struct stack *stack = stack_at(id);
    struct frames frames = {id, stack->thread ?: 1};
    if (stack->thread)
        stack = stack_at(stack_words(stack)[0]);
    for (u32 i = 0; i < stack->count; i++) {
        u32 index = stack_words(stack)[i] >> FRAME_MODULE_SHIFT;
        if (first_time(modules_added, &module_count, COUNT_OF(modules_added), index))
            end_record(describe_module(module_by_index(index)));
    }
    struct record *part = begin_record(TAG_STACK);
    add_bytes(&frames, sizeof frames);
    add_bytes(stack_words(stack), stack->count * sizeof(u64));
    end_record(part);
}

static void choose(struct place place, struct slot record, u32 age)
{
    u64 offset = slot_offset(place.slab, place.index);
    for (u32 i = 0; i < block_count; i++)
        if (blocks[i].offset == offset && blocks[i].age == age)
            return;
    if (record.low && block_count < COUNT_OF(blocks)) {
        blocks[block_count++] =
            (struct block){offset, place.slab->span.slot_size, record.low, record.high,
                           age,    place.slab->span.depth};
    }
}

static void choose_newest(struct place place)
{
    if (place.slab)
        choose(place, *slot_record(place.slab, place.index), 0);
}

static void choose_history(struct place place)
{
    u32 depth = place.slab->span.depth, turn = SLOT_TURN(*slot_record(place.slab, place.index));
    for (u32 age = 1; age <= depth; age++)
        choose(place, *slot_history(place.slab, place.index, (turn + depth - age) % depth), age);
}

// The nearest slot that has been used, strictly before or after the one with this offset.
static struct place next_used(u64 offset, int direction)
{
    for (u32 gaps = 0; gaps < UNITS_SEARCHED; gaps++) {
        struct slab *slab = slab_at(offset);
        u64 start = slab ? slab->span.offset : offset & -UNIT;
        if (slab && slab->span.used) {
            u32 index = slot_index(slab, offset), used = slab->span.used;
            if (gaps)
                return (struct place){slab, direction > 0 ? 0 : used - 1};
            if (direction > 0 ? index + 1 < used : index > 0)
                return (struct place){slab, direction > 0 ? index + 1 : min(index, used) - 1};
        }
        offset = direction > 0 ? start + (slab ? slab->units : 1) * UNIT : start - 1;
    }
    return (struct place){0};
}

static void choose_neighbours(u64 address, int direction)
{
    struct place place = next_used(offset_of(address), direction);
    choose_newest(place);
    for (u32 steps = 0; place.slab && steps < SLOTS_SEARCHED; steps++) {
        if (SLOT_VERSION(*slot_record(place.slab, place.index)) == version_of(address)) {
            choose_newest(place);
            return;
        }
        place = next_used(slot_offset(place.slab, place.index), direction);
    }
}

void add_evidence(const struct access *access, u32 stack)
{
    block_count = stack_count = module_count = 0;
    struct record *command = begin_record(TAG_COMMAND);
    add_command();
    end_record(command);

    u16 lines[2 * LINES_AROUND + 1] = {0};
    if (in_views(access->bad)) {
        for (u64 i = 0; i < COUNT_OF(lines); i++)
            lines[i] = true_entry(offset_of(access->bad) + (i - LINES_AROUND) * LINE);
        struct place place = place_of(offset_of(access->bad));
        choose_newest(place);
        if (place.slab)
            choose_history(place);
        if (in_views(access->base))
            choose_newest(place_of(offset_of(access->base)));
        choose_neighbours(access->bad, -1);
        choose_neighbours(access->bad, 1);
    }
    add_part(TAG_LINES, lines, sizeof lines);
    for (u32 i = 0; i < block_count; i++)
        add_part(TAG_BLOCK, &blocks[i], sizeof *blocks);

    add_stack(stack);
    for (u32 i = 0; i < block_count; i++) {
        add_stack(SLOT_ALLOCATED(blocks[i]));
        add_stack(SLOT_FREED(blocks[i]));
    }
}
