// The guard engine. No access is checked: the processor faults on those that leave a block's pages.
//
// Blocks lie in large spans that are inaccessible but for the pages of live blocks, each in its own
// version's view, so a stale pointer faults even after its slot is reused. To end at a page's end,
// a block must start some way into a page; a span serves one such shift, and starts that late.
#include <fcntl.h>

#include "heap/spans.h"
#include "intercept/allocator.h"
#include "intercept/guard.h"
#include "intercept/guard_faults.h"
#include "journal/journal.h"
#include "report/report.h"
#include "unwind/site.h"

#define ALIGNMENT 16
#define SHIFTS (PAGE / ALIGNMENT)
#define KEPT_BLOCKS 1024 // freed blocks that keep their contents, for a program that goes on
#define KEPT_BYTES (64 * MIB)
#define REUSE_DELAY 64

static struct slot_queue (*queues)[SHIFTS]; // by the slot size's logarithm, then by shift

static struct {
    struct pages pages;
    u32 handle;
} kept[KEPT_BLOCKS];
static u64 kept_first, kept_count, kept_bytes;
static u64 guarded, budget; // blocks with pages, which take two mappings each

static bool exiting; // the process is ending, and other threads must leave pages as they are

// A quarter of the process's mappings stay the program's.
void start_guarding(void)
{
    char text[24] = "";
    long file = sys(openat, AT_FDCWD, "/proc/sys/vm/max_map_count", O_RDONLY | O_CLOEXEC);
    if (!failed(file)) {
        sys(read, file, text, sizeof text - 1);
        sys(close, file);
    }
    queues = arena_take(&spare_arena, (log2_up(HEAP_LIMIT) + 1) * sizeof *queues);
    budget = queues ? min(parse_decimal(text) ?: 65530, 1 << 20) * 3 / 8 : 0;
    unusual_from = 0;
    set_state_flag(STATE_GUARD);
}

static struct slot_queue *queue_of(u32 class, u64 shift)
{
    return &queues[class][shift / ALIGNMENT];
}

// Lets go of heap_lock meanwhile: threads would otherwise queue behind every system call.
static void drop_oldest_kept(void)
{
    __auto_type oldest = kept[kept_first++ % KEPT_BLOCKS];
    kept_count--;
    kept_bytes -= oldest.pages.size;
    unlock(&heap_lock);
    reset_memory(oldest.pages.address, oldest.pages.size, PROT_NONE);
    lock(&heap_lock);
    guarded--;
    const struct span_state *span = handle_span(oldest.handle);
    enqueue_slot(queue_of(span->class, span->offset % PAGE), oldest.handle);
}

// The block counts as live only once it has its pages and padding.
static struct slot_ref reserve_slot(u32 class, u64 shift, const struct alloc_info *info)
{
    u32 delay = 1UL << class <= MIB ? REUSE_DELAY : 0;
    struct slot_ref slot = dequeue_slot(queue_of(class, shift), class, delay, SPAN_GUARDED, shift);
    if (slot.span) {
        record_allocation(slot.span, slot.index, next_version(slot.span, slot.index, true), info);
        record_of(slot)->low &= ~LIVE_BIT;
        count_heap_bytes(info->size);
        guarded++;
    }
    return slot;
}

u64 guard_allocate(u64 alignment, const struct alloc_info *info)
{
    if (info->size >= HEAP_LIMIT / 2 || alignment > REGION)
        return 0;
    u64 shift = settings.options & OPTION_GUARD_BEFORE
                    ? 0
                    : -round_up(info->size, max(alignment, ALIGNMENT)) % PAGE;
    u64 size = round_up(shift + info->size, PAGE);
    close_opened_pages();
    if (guarded >= budget && !kept_count) {
        notify_once(NOTICE_GUARD_BUDGET, budget);
        return 0;
    }
    struct slot_ref slot = {0};
    lock(&heap_lock);
    if (guarded >= budget && kept_count)
        drop_oldest_kept();
    if (!exiting && within_allowance(info->size))
        slot = reserve_slot(log2_up(max(max(size, PAGE) + PAGE, alignment)), shift, info);
    unlock(&heap_lock);
    if (!slot.span)
        return 0;
    u64 first = pages_of(slot).address, end = first + shift + info->size;
    if (size && failed(map_memory(first, size, READ_WRITE, RESERVED_MEMORY | MAP_FIXED))) {
        notify_once(NOTICE_GUARD_BUDGET, guarded);
        return 0;
    }
    fill_bytes((void *)first, PADDING_BYTE, shift);
    fill_bytes((void *)end, PADDING_BYTE, -end % PAGE);
    fetch_or(&record_of(slot)->low, LIVE_BIT);
    return first + shift;
}

// The bytes that have changed on one side of a block, as an access; of size 0 if there are none.
static struct access changed_padding(struct slot_ref slot, bool after)
{
    struct pages pages = pages_of(slot);
    u64 start = pages.address + slot.span->offset % PAGE;
    u64 end = start + SLOT_SIZE(*record_of(slot));
    const u8 *first = (const u8 *)(after ? end : pages.address);
    const u8 *last = (const u8 *)(after ? pages.address + pages.size : start);
    if ((slot.span->mapping_changed || header->protections) && !readable((u64)first, 1))
        last = first;
    while (last - first >= 8 && *(const u64 *)first == PADDING_BYTE * 0x0101010101010101UL)
        first += 8;
    while (first < last && *first == PADDING_BYTE)
        first++;
    while (last > first && last[-1] == PADDING_BYTE)
        last--;
    return (struct access){.address = (u64)first,
                           .size = last - first,
                           .bad = (u64)first,
                           .base = start,
                           .operation = OPERATION_WRITE,
                           .via = VIA_PADDING};
}

void guard_release(struct span_state *span, u32 index)
{
    struct slot_ref slot = {span, index};
    struct pages pages = pages_of(slot);
    close_opened_pages();
    for (int after = 1; after >= 0; after--) {
        struct access access = changed_padding(slot, after);
        if (access.size) { // the block was live when that happened
            slot_record(span, index)->low |= LIVE_BIT;
            report_error(&access, here());
            slot_record(span, index)->low &= ~LIVE_BIT;
        }
    }
    // Among threads, clearing the live bit was atomic, so the audit sees that or we see the audit.
    if (load_acquire(&exiting))
        return;
    sys(mprotect, pages.address, pages.size, PROT_NONE);
    lock(&heap_lock);
    count_heap_bytes(-SLOT_SIZE(*slot_record(span, index)));
    while (kept_count == KEPT_BLOCKS)
        drop_oldest_kept();
    kept[(kept_first + kept_count) % KEPT_BLOCKS].pages = pages;
    kept[(kept_first + kept_count++) % KEPT_BLOCKS].handle = handle_of(span, index);
    kept_bytes += pages.size;
    while (kept_bytes > KEPT_BYTES)
        drop_oldest_kept();
    unlock(&heap_lock);
}

static void check_all_padding(const struct saved_registers *regs)
{
    __atomic_store_n(&exiting, true, __ATOMIC_SEQ_CST);
    for (struct span_state *span = (struct span_state *)SPANS + 1;
         span < (struct span_state *)SPANS + header->span_count; span++) {
        for (u32 index = 0; span->flags & SPAN_GUARDED && index < span->used; index++) {
            for (int after = 1; after >= 0 && SLOT_LIVE(*slot_record(span, index)); after--) {
                struct access access = changed_padding((struct slot_ref){span, index}, after);
                if (access.size)
                    report_at_site(regs, &access);
            }
        }
    }
}

void on_guarded_call(struct saved_registers *regs, struct call *call)
{
    close_opened_pages();
    if (call->number == SYS_exit_group && owns_state())
        check_all_padding(regs);
}
