// Copies into an error's record all that may explain it, so that it needs no heap to be read.
#include "report/evidence.h"
#include "annotations/custom_blocks.h"
#include "heap/heap.h"
#include "heap/moves.h"
#include "journal/journal.h"
#include "modules/modules.h"
#include "pools/pools.h"
#include "pools/regions.h"
#include "threads/thread_records.h"
#include "unwind/stacks.h"

#define SLOTS_SEARCHED 64 // on each side
#define UNITS_SEARCHED 64
#define POOL_HISTORY 12

// All under report_lock.
static struct block_record blocks[48];
static u32 block_count;
static u32 threads_added[32], thread_count;
static u32 stacks_added[5 + 2 * COUNT_OF(blocks) + COUNT_OF(threads_added)], stack_count;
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

static void add_part(u32 type, const void *bytes, u64 size)
{
    struct record *part = begin_record(type);
    add_bytes(bytes, size);
    end_record(part);
}

static void add_stack(u32 id)
{
    if (!first_time(stacks_added, &stack_count, COUNT_OF(stacks_added), id))
        return;
    const struct stack_header *stack = stack_at(id);
    struct frames frames = {id, stack->thread ?: 1};
    first_time(threads_added, &thread_count, COUNT_OF(threads_added), frames.thread);
    if (stack->thread)
        stack = stack_at(stack_words(stack)[0]);
    for (u32 i = 0; i < stack->count; i++) {
        u32 index = stack_words(stack)[i] >> FRAME_MODULE_SHIFT;
        if (first_time(modules_added, &module_count, COUNT_OF(modules_added), index))
            end_record(describe_module(module_by_index(index)));
    }
    struct record *part = begin_record(RECORD_TYPE_STACK);
    add_bytes(&frames, sizeof frames);
    add_bytes(stack_words(stack), stack->count * sizeof(u64));
    end_record(part);
}

// Those that the stacks name, and those that started them.
static void add_threads(void)
{
    for (u32 i = 0; i < thread_count; i++) {
        const struct thread_record *record = thread_record(threads_added[i]);
        if (!record)
            continue;
        add_part(RECORD_TYPE_THREAD, record, sizeof *record);
        first_time(threads_added, &thread_count, COUNT_OF(threads_added), record->parent);
        add_stack(record->stack);
    }
}

static void add_block_and_move(const struct block_record *block)
{
    add_part(RECORD_TYPE_BLOCK, block, sizeof *block);
    const struct move *move =
        move_of(tagged(block->offset, SLOT_VERSION(*block)), SLOT_SERIAL(*block));
    if (move)
        add_part(RECORD_TYPE_MOVE, move, sizeof *move);
}

static void choose(struct slot_ref slot, struct slot record, u32 age)
{
    u64 offset = start_of(slot);
    for (u32 i = 0; i < block_count; i++)
        if (blocks[i].offset == offset && blocks[i].age == age)
            return;
    if (record.low && block_count < COUNT_OF(blocks)) {
        blocks[block_count++] = (struct block_record){
            offset, slot.span->slot_size, record.low, record.high, age, slot.span->depth, 0};
    }
}

static void choose_newest(struct slot_ref slot)
{
    if (slot.span)
        choose(slot, *record_of(slot), 0);
}

static void choose_history(struct slot_ref slot)
{
    u32 depth = slot.span->depth, turn = SLOT_TURN(*record_of(slot));
    for (u32 age = 1; age <= depth; age++)
        choose(slot, *slot_history(slot.span, slot.index, (turn + depth - age) % depth), age);
}

// The nearest slot that has been used, strictly before or after the one with this offset.
static struct slot_ref next_used(u64 offset, int direction)
{
    for (u32 gaps = 0; gaps < UNITS_SEARCHED; gaps++) {
        struct span_state *span = span_at(offset);
        u64 start = span ? span->offset & -UNIT : offset & -UNIT;
        if (span && span->used) {
            u32 index = slot_index(span, offset), used = span->used;
            if (gaps || (offset < span->offset && direction > 0))
                return (struct slot_ref){span, direction > 0 ? 0 : used - 1};
            if (direction > 0 ? index + 1 < used : index > 0 && offset >= span->offset)
                return (struct slot_ref){span, direction > 0 ? index + 1 : min(index, used) - 1};
        }
        offset = direction > 0 ? start + (span ? span->units : 1) * UNIT : start - 1;
    }
    return (struct slot_ref){0};
}

static void choose_neighbours(u64 address, int direction)
{
    struct slot_ref slot = next_used(offset_of(address), direction);
    choose_newest(slot);
    for (u32 steps = 0; slot.span && steps < SLOTS_SEARCHED; steps++) {
        if (SLOT_VERSION(*record_of(slot)) == version_of(address)) {
            choose_newest(slot);
            return;
        }
        slot = next_used(start_of(slot), direction);
    }
}

static void choose_pool_block(const struct pool_block *block)
{
    for (u32 i = 0; block && i < block_count; i++)
        if (SLOT_SERIAL(blocks[i]) == SLOT_SERIAL(*block))
            return;
    if (!block || !SLOT_VERSION(*block) || block_count == COUNT_OF(blocks))
        return;
    struct block_record *chosen = &blocks[block_count++];
    *chosen = (struct block_record){
        block->offset, SLOT_SIZE(*block), block->low, block->high, 0, !header->pool_blocks_dropped,
        BLOCK_POOL};
    if (SLOT_LIVE(*block) && !pool_block_lives(block)) { // it ended with the block around it
        chosen->low &= ~LIVE_BIT;
        for (u32 i = 0; i < block_count; i++)
            if (SLOT_SERIAL(blocks[i]) == block->outer)
                chosen->high |= SLOT_FREED(blocks[i]) << SLOT_FREED_SHIFT;
    }
}

static u64 distance_to(const struct pool_block *block, u64 offset)
{
    u64 end = block->offset + SLOT_SIZE(*block);
    return offset < block->offset ? block->offset - offset : offset < end ? 0 : offset - end + 1;
}

static void choose_pool_blocks(const struct access *access)
{
    const struct pool_block *newest[POOL_HISTORY] = {0}, *own = NULL, *nearest[2][2] = {0};
    u64 bad = offset_of(access->bad);
    for (u64 index = 1, count = load_acquire(&header->pool_block_count); index < count; index++) {
        const struct pool_block *block = pool_blocks() + index;
        bool matches = SLOT_VERSION(*block) == version_of(access->bad);
        u64 distance = distance_to(block, bad);
        if (distance) {
            __auto_type best = &nearest[block->offset > bad][SLOT_LIVE(*block)];
            if (matches && block->held && distance < REGION &&
                (!*best || distance < distance_to(*best, bad)))
                *best = block;
            continue;
        }
        if (matches && (!own || SLOT_SERIAL(*block) > SLOT_SERIAL(*own)))
            own = block;
        for (u32 i = 0; block && i < POOL_HISTORY; i++)
            if (!newest[i] || SLOT_SERIAL(*newest[i]) < SLOT_SERIAL(*block))
                block = exchange(&newest[i], block);
    }
    choose_pool_block(own);
    for (u32 i = 0; i < POOL_HISTORY; i++)
        choose_pool_block(newest[i]);
    for (u32 i = 0; i < 4; i++)
        choose_pool_block(nearest[i / 2][i % 2]);
    if (in_views(access->base))
        choose_pool_block(live_pool_block(offset_of(access->base), version_of(access->bad)));
}

static void add_annotation(const struct access *access)
{
    bool frees = access->via == VIA_REQUEST && access->operation > OPERATION_WRITE;
    if (access->use || (!frees && !is_noaccess(access)))
        return;
    struct annotation found = (frees ? explain_custom_free : explain_noaccess_byte)(access->bad);
    add_part(RECORD_TYPE_ANNOTATION, &found, sizeof found);
    add_stack(found.allocated);
    add_stack(found.freed);
    add_stack(found.marked);
    first_time(threads_added, &thread_count, COUNT_OF(threads_added), found.allocated_thread);
    first_time(threads_added, &thread_count, COUNT_OF(threads_added), found.freed_thread);
}

// It has been freed if its slot has forgotten it.
static void add_use(const struct access *access)
{
    struct slot origin = access->use->origin;
    add_part(RECORD_TYPE_USE, &access->use->record, sizeof access->use->record);
    add_stack(access->use->record.load_stack);
    for (u32 i = 0; i < block_count; i++)
        if (SLOT_SERIAL(blocks[i]) == SLOT_SERIAL(origin))
            return;
    struct slot_ref slot = slot_at(offset_of(access->bad));
    if (SLOT_LIVE(origin))
        forget_alignment(&origin);
    origin.low &= ~LIVE_BIT;
    if (slot.span)
        choose(slot, origin, slot.span->depth + 1);
}

void add_evidence(const struct access *access, u32 stack, u32 thread)
{
    block_count = stack_count = module_count = thread_count = 0;
    first_time(threads_added, &thread_count, COUNT_OF(threads_added), thread);
    add_part(RECORD_TYPE_LAYOUT, &heap_layout, sizeof heap_layout);
    struct record *command = begin_record(RECORD_TYPE_COMMAND);
    add_command();
    end_record(command);

    u16 lines[2 * LINES_AROUND + 1] = {0};
    if (in_views(access->bad)) {
        for (u64 i = 0; i < COUNT_OF(lines); i++)
            lines[i] = true_entry(offset_of(access->bad) + (i - LINES_AROUND) * LINE);
        struct slot_ref slot = slot_at(offset_of(access->bad));
        choose_newest(slot);
        if (slot.span)
            choose_history(slot);
        if (in_views(access->base))
            choose_newest(slot_at(offset_of(access->base)));
        choose_neighbours(access->bad, -1);
        choose_neighbours(access->bad, 1);
        if (region_at(offset_of(access->bad)) || region_at(offset_of(access->base)))
            choose_pool_blocks(access);
        const struct protected *violated = protection_in_the_way(access);
        for (u32 i = 0; violated && i < block_count; i++)
            blocks[i].flags |= SLOT_SERIAL(blocks[i]) == violated->serial ? BLOCK_PROTECTED : 0;
    }
    if (access->use)
        add_use(access);
    add_part(RECORD_TYPE_LINES, lines, sizeof lines);
    for (u32 i = 0; i < block_count; i++)
        add_block_and_move(&blocks[i]);

    add_stack(stack);
    for (u32 i = 0; i < block_count; i++) {
        add_stack(SLOT_ALLOCATED(blocks[i]));
        add_stack(SLOT_LIVE(blocks[i]) ? 0 : SLOT_FREED(blocks[i]));
    }
    add_annotation(access);
    add_threads();
}
