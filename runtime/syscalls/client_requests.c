// Answers Valgrind's client requests. Each is a number and five arguments in memory. Its default
// answer is in a register already, and stays there unless the request is known.
#include "syscalls/client_requests.h"
#include "annotations/custom_blocks.h"
#include "annotations/noaccess.h"
#include "annotations/quiet_ranges.h"
#include "heap/thread_cache.h"
#include "intercept/alloc_events.h"
#include "marks/unwritten.h"
#include "report/report.h"
#include "syscalls/exit.h"
#include "syscalls/pool_mappings.h"
#include "uninit/uses.h"
#include "unwind/site.h"

// As <valgrind/valgrind.h> and <valgrind/memcheck.h> number them.
enum {
    RUNNING_ON_VALGRIND = 0x1001,
    COUNT_ERRORS = 0x1201,
    MALLOCLIKE_BLOCK = 0x1301,
    FREELIKE_BLOCK,
    CREATE_MEMPOOL,
    DESTROY_MEMPOOL,
    MEMPOOL_ALLOC,
    MEMPOOL_FREE,
    MEMPOOL_TRIM,
    MOVE_MEMPOOL,
    MEMPOOL_CHANGE,
    MEMPOOL_EXISTS,
    RESIZEINPLACE_BLOCK,
    STACK_REGISTER = 0x1501,
    STACK_CHANGE = 0x1503,
    CHANGE_ERR_DISABLEMENT = 0x1801,
    MAKE_MEM_NOACCESS = 'M' << 24 | 'C' << 16,
    MAKE_MEM_UNDEFINED,
    MAKE_MEM_DEFINED,
    CHECK_MEM_IS_ADDRESSABLE = MAKE_MEM_NOACCESS + 4,
    CHECK_MEM_IS_DEFINED,
    DO_LEAK_CHECK,
    COUNT_LEAKS,
    SET_VBITS = MAKE_MEM_NOACCESS + 9,
    MAKE_MEM_DEFINED_IF_ADDRESSABLE = MAKE_MEM_NOACCESS + 11,
    COUNT_LEAK_BLOCKS,
    ENABLE_ADDR_ERROR_REPORTING_IN_RANGE,
    DISABLE_ADDR_ERROR_REPORTING_IN_RANGE,
};

#define DONE (-1UL) // Memcheck's answer to the requests that mark memory

static struct requester requester_at(const struct saved_registers *regs)
{
    const struct thread *thread = this_thread();
    struct cursor cursor = cursor_at_site(regs);
    u32 number = thread ? thread->number : 0;
    return (struct requester){cursor.sp, short_stack_from(cursor, number ?: 1), number,
                              observe_custom_block};
}

static void allow_range(u64 address, u64 size)
{
    if (header->noaccess)
        mark_accessible(address, size);
}

// The program may also declare that it means to reach past a block, or into a freed one.
static void make_accessible(u64 address, u64 size)
{
    allow_range(address, size);
    u64 bad = first_bad_byte(address, size);
    if (bad)
        add_quiet_range(bad, size - (bad - address));
}

static void report_request(const struct saved_registers *regs, struct access access)
{
    access.via = VIA_REQUEST;
    report_error(&access, cursor_at_site(regs));
}

static void report_unknown_block(const struct saved_registers *regs, u64 address, u32 operation)
{
    if (requests_are_trusted())
        report_request(regs, (struct access){.address = address,
                                             .bad = address,
                                             .operation = operation,
                                             .family = FAMILY_ANY});
}

static u64 first_unmapped_byte(u64 address, u64 size)
{
    for (u64 at = address; at - address < size; at = (at | (PAGE - 1)) + 1)
        if (!readable(at, 1))
            return at;
    return 0;
}

static u64 check_addressable(const struct saved_registers *regs, u64 address, u64 size)
{
    struct access access = checked_access(address, size, OPERATION_READ, VIA_REQUEST, 0);
    if (!access.bad && !in_views(address))
        access.bad = first_unmapped_byte(address, size);
    if (access.bad)
        report_request(regs, access);
    return access.bad;
}

static void allocate_block(const struct saved_registers *regs, u64 pool, u64 address, u64 size,
                           u64 red_zone)
{
    struct requester by = requester_at(regs);
    allow_range(address, size);
    add_custom_block(pool, address, size, red_zone, &by);
    struct thread *thread = this_thread();
    if (thread)
        thread->cache.blocks++;
}

// An allocator may give up a block from malloc this way, before it cuts its own from it.
static void free_block(const struct saved_registers *regs, u64 pool, u64 address, u64 red_zone)
{
    struct requester by = requester_at(regs);
    if (free_custom_block(pool, address, red_zone, &by))
        return;
    u64 serial = pool == NO_POOL ? SLOT_SERIAL(live_record(address)) : 0;
    if (serial && explain_custom_free(address).serial < serial)
        forbid_range(address, live_size(address), &by);
    else
        report_unknown_block(regs, address, OPERATION_FREE);
}

static void resize_block(const struct saved_registers *regs, u64 address, u64 old, u64 size,
                         u64 red_zone)
{
    if (!move_custom_block(NO_POOL, address, address, size) && !live_block(address).span) {
        report_unknown_block(regs, address, OPERATION_REALLOC);
        return;
    }
    struct requester by = requester_at(regs);
    if (size > old)
        allow_range(address + old, size - old);
    forbid_range(address + size, max(old, size) - size + red_zone, &by);
}

static void on_block_request(const struct saved_registers *regs, u64 number, const u64 *a)
{
    struct requester by;
    if (!a[0])
        return;
    switch (number) {
    case MALLOCLIKE_BLOCK:
        return allocate_block(regs, NO_POOL, a[0], a[1], a[2]);
    case FREELIKE_BLOCK:
        return free_block(regs, NO_POOL, a[0], a[1]);
    case RESIZEINPLACE_BLOCK:
        return resize_block(regs, a[0], a[1], a[2], a[3]);
    case CREATE_MEMPOOL:
        return create_pool(a[0], a[1], a[2], a[3]);
    case DESTROY_MEMPOOL:
        by = requester_at(regs);
        return destroy_pool(a[0], &by);
    case MEMPOOL_ALLOC:
        return a[1] ? allocate_block(regs, a[0], a[1], a[2], 0) : (void)0;
    case MEMPOOL_FREE:
        return a[1] ? free_block(regs, a[0], a[1], 0) : (void)0;
    case MEMPOOL_TRIM:
        by = requester_at(regs);
        return trim_pool(a[0], a[1], a[2], &by);
    case MOVE_MEMPOOL:
        return rename_pool(a[0], a[1]);
    case MEMPOOL_CHANGE:
        if (!move_custom_block(a[0], a[1], a[2], a[3]))
            report_unknown_block(regs, a[1], OPERATION_REALLOC);
    }
}

// Frames come and go there with no request. Its bounds are both inside it, in either order.
static void allow_stack(u64 one, u64 other)
{
    allow_range(min(one, other), max(one, other) - min(one, other) + 1);
}

static void change_reporting(bool off)
{
    struct thread *thread = this_thread();
    if (thread && (off || thread->reports_off))
        thread->reports_off += off ? 1 : -1;
}

static u64 answer(const struct saved_registers *regs, u64 number, const u64 *a, u64 otherwise)
{
    static u64 stacks;
    struct requester by;
    switch (number) {
    case RUNNING_ON_VALGRIND:
        return 1;
    case COUNT_ERRORS:
        return errors_so_far();
    case DO_LEAK_CHECK:
        search_for_leaks_now(thread_at_site(regs), a[0] == 1);
        return 0;
    case COUNT_LEAKS:
    case COUNT_LEAK_BLOCKS:
        for (u32 i = 0; i < 4; i++)
            *(u64 *)a[i] = ((const u64 *)&leak_totals)[i + 4 * (number == COUNT_LEAK_BLOCKS)];
        return 0;
    case MEMPOOL_EXISTS:
        return pool_exists(a[0]);
    case STACK_REGISTER:
        allow_stack(a[0], a[1]);
        return fetch_add(&stacks, 1) + 1;
    case STACK_CHANGE:
        allow_stack(a[1], a[2]);
        return 0;
    case CHANGE_ERR_DISABLEMENT:
        change_reporting(a[0] == 1);
        return 0;
    case MAKE_MEM_NOACCESS:
        by = requester_at(regs);
        forbid_range(a[0], a[1], &by);
        return DONE;
    case MAKE_MEM_UNDEFINED:
    case MAKE_MEM_DEFINED:
        make_accessible(a[0], a[1]);
        return DONE;
    case MAKE_MEM_DEFINED_IF_ADDRESSABLE:
        return DONE;
    case CHECK_MEM_IS_ADDRESSABLE:
    case CHECK_MEM_IS_DEFINED:
        return check_addressable(regs, a[0], a[1]);
    case DISABLE_ADDR_ERROR_REPORTING_IN_RANGE:
        add_quiet_range(a[0], a[1]);
        return 1;
    case ENABLE_ADDR_ERROR_REPORTING_IN_RANGE:
        remove_quiet_range(a[0], a[1]);
        return 1;
    }
    if (number >= MALLOCLIKE_BLOCK && number <= RESIZEINPLACE_BLOCK)
        on_block_request(regs, number, a);
    return otherwise;
}

// A custom allocator's new block keeps the marks that its bytes had, unless it is zeroed.
static void on_request_with_marks(const struct saved_registers *regs, u64 number, const u64 *a,
                                  u64 *result)
{
    if (number == MAKE_MEM_DEFINED || number == MAKE_MEM_DEFINED_IF_ADDRESSABLE ||
        (number == MALLOCLIKE_BLOCK && a[3]))
        mark_written(a[0], a[1]);
    if (number == MEMPOOL_ALLOC && pool_is_zeroed(a[0]))
        mark_written(a[1], a[2]);
    if (number == SET_VBITS) // whatever bits it gives
        mark_written(a[0], a[2]);
    if (number == MAKE_MEM_UNDEFINED)
        declare_unwritten(a[0], a[1]);
    if (number == CHECK_MEM_IS_DEFINED && !*result) {
        struct reading reading = first_unwritten(a[0], a[1]);
        *result = reading.doubt ? 0 : reading.origin.address;
        check_written(a[0], a[1], VIA_REQUEST, 0, cursor_at_site(regs));
    }
}

NOINLINE void on_client_request(struct saved_registers *regs)
{
    if (!reads_annotations())
        return;
    const u64 *words = (const u64 *)regs->registers[CLIENT_REQUEST];
    u64 *result = &regs->registers[CLIENT_ANSWER];
    *result = answer(regs, words[0], words + 1, *result);
    if (marks)
        on_request_with_marks(regs, words[0], words + 1, result);
}

void unmark_changed_memory(const struct call *call)
{
    const u64 *a = call->argument;
    switch (call->number) {
    case SYS_mmap:
        return a[3] & MAP_FIXED ? noaccess_memory_gone(a[0], a[1]) : (void)0;
    case SYS_mremap:
        if (a[3] & MREMAP_FIXED)
            noaccess_memory_gone(a[4], a[2]);
        return noaccess_memory_gone(a[0], a[1]);
    case SYS_munmap:
        return noaccess_memory_gone(a[0], a[1]);
    case SYS_mprotect:
    case SYS_pkey_mprotect:
        return a[2] ? noaccess_memory_gone(a[0], a[1]) : (void)0;
    case SYS_shmdt:
        return noaccess_memory_gone(a[0], attached_size(a[0]));
    case SYS_brk: {
        u64 top = sys(brk, 0);
        if (a[0] && a[0] <= top + HEAP_LIMIT && a[0] + HEAP_LIMIT >= top)
            noaccess_memory_gone(min(a[0], top), max(a[0], top) - min(a[0], top));
    }
    }
}
