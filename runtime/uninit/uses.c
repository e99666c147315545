// Finds unwritten bytes in the ranges that functions and system calls use, and reports uses.
#include "uninit/uses.h"
#include "journal/client.h"
#include "journal/journal.h"
#include "marks/unseen.h"
#include "marks/unwritten.h"
#include "report/report.h"
#include "unwind/stacks.h"

#define LOOKED_AT 16 // bytes at a time

// Only the fill is evidence, since any writer may leave zeros or an ordinary value.
u32 doubt_about(const struct holder *holder, u64 address, const u8 *bits, u32 size)
{
    u32 convincing = 0;
    for (u32 i = 0; i < size; i++)
        convincing += bits[i] && is_fill(*mark_of(address + i));
    return convincing < CONVINCING_BYTES ? unseen_writer(holder) : 0;
}

// Repeats are only counted, so they need no name.
static void name_field(struct use_record *record, u64 origin, const struct use *use)
{
    static u32 named_stacks[256];
    if (exchange(&named_stacks[use->stack % COUNT_OF(named_stacks)], use->stack) == use->stack)
        return;
    struct name_question question = {origin, record->loaded, use->pc, {0}};
    copy_bytes(question.registers, use->registers, sizeof question.registers);
    ask_with_memory(ASK_FIELD_NAME, &question, sizeof question, record->field, FIELD_NAME_SIZE);
}

void report_use(const struct reading *reading, const struct use *use)
{
    if (muted() || state_has(STATE_PAUSED))
        return;
    if (reading->doubt) {
        notify_once(NOTICE_USE_DOUBTED, reading->doubt);
        return;
    }
    struct origin origin = reading->origin;
    bool is_lost = reading->copied && !trace_back(&origin);
    struct use_evidence evidence = {{SLOT_SERIAL(origin.record),
                                     reading->origin.address,
                                     use->kind,
                                     use->load_stack,
                                     is_lost,
                                     {0}},
                                    origin.record};
    name_field(&evidence.record, origin.address, use);
    struct access access = {.address = origin.address,
                            .size = use->size,
                            .bad = origin.address,
                            .base = origin.address,
                            .operation = OPERATION_USE,
                            .via = use->via,
                            .detail = use->detail,
                            .use = &evidence};
    report_with_stack(&access, use->stack);
}

struct reading first_unwritten(u64 address, u64 size)
{
    struct reading found = {0};
    struct holder holder = holder_of(address);
    if (!holder.end)
        return found;
    u64 end = address + min(size, holder.end - address);
    while (address < end) {
        u64 stop = min(end, (address | (UNIT - 1)) + 1);
        mark_on_demand(address);
        u64 marked = first_marked(address, stop - address);
        if (!marked) {
            address = stop;
            continue;
        }
        if (is_loaders_block(&holder)) {
            mark_written(holder.start, holder.end - holder.start);
            break;
        }
        u8 bits[LOOKED_AT];
        u32 count = min(LOOKED_AT, end - marked);
        address = marked + 1;
        if (!find_unwritten(&holder, marked, count, bits) || !bits[0])
            continue;
        u32 doubt = doubt_about(&holder, marked, bits, min(count, CONVINCING_BYTES));
        if (!doubt || !found.origin.address)
            found =
                (struct reading){origin_now(&holder, marked), *mark_of(marked) < MARK_OWN, doubt};
        if (!doubt || is_zero_mark(*mark_of(marked)))
            break;
    }
    return found;
}

static void report_range(const struct reading *reading, u64 size, u32 via, u32 detail,
                         struct cursor cursor)
{
    u64 registers[REGISTERS] = {[STACK_POINTER] = cursor.sp, [FRAME_POINTER] = cursor.fp};
    struct use use = {USE_BUFFER,         via, detail,    min(size, UINT32_MAX),
                      stack_from(cursor), 0,   cursor.pc, registers};
    report_use(reading, &use);
}

void check_written(u64 address, u64 size, u32 via, u32 detail, struct cursor cursor)
{
    if (!in_views(address) ||
        (size <= EAGERLY_MARKED / 4 && !first_marked(address, size) &&
         !(offset_of(address) < HEAP_LIMIT && unmarked_units[offset_of(address) / UNIT])))
        return;
    struct reading reading = first_unwritten(address, size);
    if (reading.origin.address)
        report_range(&reading, size, via, detail, cursor);
}

// Only the bytes up to the first difference decide the result, and that may be in written bits.
void check_compared(u64 first, u64 second, u64 size, u32 detail, struct cursor cursor)
{
    if (first == second || size >= HEAP_LIMIT)
        return;
    for (u32 turn = 0; turn < 2; turn++) {
        u64 side = turn ? second : first, other = turn ? first : second;
        if (!in_views(side) || !first_marked(side, size))
            continue;
        struct reading reading = first_unwritten(side, size);
        u64 bad = reading.origin.address, same = bad - side;
        if (!bad || !same_bytes((const void *)first, (const void *)second, same))
            continue;
        u8 bits = is_changed(*mark_of(bad)) ? changed_bits(bad) : 255;
        if (!((*(const u8 *)bad ^ *(const u8 *)(other + same)) & ~bits)) {
            report_range(&reading, size, VIA_INTERCEPTOR, detail, cursor);
            return;
        }
    }
}
