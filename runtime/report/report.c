// Counts errors, and records each one the first time.
#include "report/report.h"
#include "annotations/quiet_ranges.h"
#include "heap/memory_tags.h"
#include "heap/thread_cache.h"
#include "journal/debugger.h"
#include "journal/journal.h"
#include "journal/spool.h"
#include "modules/increments.h"
#include "pools/pools.h"
#include "report/evidence.h"
#include "report/on_error.h"
#include "threads/thread_records.h"
#include "unwind/site.h"

#define STRIDE (4 * KIB) // a loop that runs off a block moves at most this far between accesses

static struct seen {
    u64 last_bad;
    u32 stack, next;
    u8 operation, shape;
} seen[MAX_ERRORS + 1]; // by the error's index + 1
static u32 buckets[4096];

// Tells apart what adidbg will call different kinds, without working out the kind.
static u8 shape_of(const struct access *access)
{
    if (access->via == VIA_OVERLAP)
        return 1 << 6;
    if (!in_views(access->bad) || access->use)
        return 0;
    u32 version = version_of(access->bad);
    u64 start;
    struct slot record = malloc_block_at(offset_of(access->bad), &start);
    const struct pool_block *pooled = pool_block_at(offset_of(access->bad));
    if (pooled) {
        record = (struct slot){pooled->low, pooled->high};
        start = pooled->offset;
    }
    bool at_start = (start || pooled) && start == offset_of(access->bad);
    return 1 | (record.low != 0) << 1 | SLOT_LIVE(record) << 2 |
           (SLOT_VERSION(record) == version) << 3 |
           (access->operation >= OPERATION_FREE && at_start) << 4 |
           (access->via == VIA_MISMATCH) << 5;
}

static u32 *bucket_of(u32 stack) { return &buckets[(scramble(stack) >> 32) % COUNT_OF(buckets)]; }

static bool count_repeat(const struct access *access, u32 stack, u8 shape)
{
    for (u32 number = load_acquire(bucket_of(stack)); number; number = seen[number].next) {
        struct seen *error = &seen[number];
        bool runs_on = access->operation <= OPERATION_WRITE && access->bad != error->last_bad &&
                       access->bad - error->last_bad + STRIDE <= 2 * STRIDE;
        if (error->stack != stack || error->operation != access->operation ||
            (error->shape != shape && !runs_on)) {
            continue;
        }
        error->last_bad = access->bad;
        struct count count = {number - 1,
                              fetch_add((u64 *)header->error_counts + number - 1, 1) + 1};
        if (!(count.count & (count.count - 1)))
            journal_send(RECORD_TYPE_COUNT, &count, sizeof count);
        return true;
    }
    return false;
}

static const struct record *record_error(const struct access *access, u32 stack, u8 shape,
                                         u32 thread)
{
    u32 index = header->error_count;
    ((u64 *)header->error_counts)[index] = 1;
    seen[index + 1] =
        (struct seen){access->bad, stack, *bucket_of(stack), access->operation, shape};
    store_release(bucket_of(stack), index + 1);
    header->error_count++;

    struct error error = {
        access->address,   access->size, access->bad,    access->base,   index,
        access->operation, access->via,  access->detail, access->family, thread,
        sys(gettid),       stack,
    };
    struct record *record = begin_record(RECORD_TYPE_ERROR);
    add_bytes(&error, sizeof error);
    add_evidence(access, stack, thread);
    return keep_record(record);
}

static bool program_wants_silence(const struct access *access)
{
    const struct thread *thread = access->operation == OPERATION_CRASH ? NULL : known_thread();
    return (thread && thread->reports_off) ||
           (access->operation <= OPERATION_WRITE && is_quiet_address(access->bad));
}

NOINLINE void report_error(const struct access *access, struct cursor cursor)
{
    if (!muted() && !state_has(STATE_PAUSED))
        report_with_stack(access, stack_from(cursor));
}

NOINLINE void report_with_stack(const struct access *access, u32 stack)
{
    if (state_has(STATE_MTE) && access->operation == OPERATION_WRITE && access->via != VIA_PADDING)
        excuse_padding(access->address, access->size);
    if (muted() || state_has(STATE_PAUSED) || program_wants_silence(access))
        return;
    u8 shape = shape_of(access);
    if (count_repeat(access, stack, shape)) {
        protection_violated(access);
        return;
    }
    if (header->error_count == MAX_ERRORS) {
        fetch_add(&header->errors_dropped, 1);
        notify_once(NOTICE_ERRORS_DROPPED, MAX_ERRORS);
        return;
    }

    struct thread *thread = this_thread();
    if (thread)
        note_own_name(thread->number);
    const struct record *record = NULL;
    lock(&report_lock);
    if (!count_repeat(access, stack, shape) && header->error_count < MAX_ERRORS)
        record = record_error(access, stack, shape, thread ? thread->number : 0);
    unlock(&report_lock);
    protection_violated(access);
    if (!record)
        return;
    bool asks = settings.options & OPTION_ASK_ON_ERROR; // the answer comes after the report
    if (!asks || access->operation == OPERATION_CRASH)
        await_report();
    if (!asks || await_action(record))
        stop_for_debugger(record);
}

COLD void report_bad_free(u64 address, u32 operation, u32 family)
{
    struct access access = {.address = address,
                            .bad = address,
                            .base = address,
                            .operation = operation,
                            .family = family};
    report_error(&access, here());
}

void check_and_report(u64 address, u64 size, u32 operation, u32 via, u32 detail)
{
    if (operation == OPERATION_READ && settings.options & OPTION_WRITES_ONLY)
        return;
    struct access access = checked_access(address, size, operation, via, detail);
    if (unlikely(access.bad))
        report_error(&access, here());
}

COLD void warn_of_negative_size(u64 size)
{
    static u32 stacks[32], count;
    if (muted() || state_has(STATE_PAUSED) || program_wants_silence(&(struct access){0}))
        return;
    const struct thread *thread = this_thread();
    struct error error = {
        .size = size, .stack = stack_from(here()), .thread = thread ? thread->number : 0};
    lock(&report_lock);
    bool is_new = count < COUNT_OF(stacks);
    for (u32 i = 0; i < count; i++)
        is_new &= stacks[i] != error.stack;
    if (is_new) {
        stacks[count++] = error.stack;
        struct record *record = begin_record(RECORD_TYPE_NEGATIVE_SIZE);
        add_bytes(&error, sizeof error);
        add_evidence(&(struct access){0}, error.stack, error.thread);
        keep_record(record);
    }
    unlock(&report_lock);
}

u64 errors_so_far(void)
{
    u64 total = header->errors_dropped;
    for (u64 index = 0; index < header->error_count; index++)
        total += ((const u64 *)header->error_counts)[index];
    return total;
}

void errors_after_fork(void)
{
    if (header->error_count)
        fill_bytes(buckets, 0, sizeof buckets);
    header->error_count = header->errors_dropped = 0;
}

void report_tally(void)
{
    u64 blocks = blocks_allocated();
    if (blocks)
        journal_send(RECORD_TYPE_TALLY, &blocks, sizeof blocks);
}

void report_ending(void)
{
    report_tally();
    send_last_progress();
    const u64 *counts = (const u64 *)header->error_counts;
    for (u64 index = 0; index < header->error_count; index++) {
        struct count count = {index, counts[index]};
        if (count.count & (count.count - 1))
            journal_send(RECORD_TYPE_COUNT, &count, sizeof count);
    }
}

COLD void report_at_site(const struct saved_registers *regs, const struct access *access)
{
    if (access->operation == OPERATION_READ && settings.options & OPTION_WRITES_ONLY)
        return;
    report_error(access, cursor_at_site(regs));
}

void refuse_process(u32 notice, const char *reason)
{
    if (muted())
        print_error(reason);
    notify_once(notice, 0);
    report_ending();
    for (;;)
        sys(exit_group, STATUS_FAILED);
}
