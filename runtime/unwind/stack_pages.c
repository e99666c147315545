// Keeps track of the pages that stack walks may read.
//
// A page is probed once, and trusted until a hooked system call takes it away. If it goes unseen,
// the signal handler steps over the read that faults.
#include "unwind/stack_pages.h"
#include "base/state.h"

#define PROBED_PAGES (1UL << 20) // pages this far apart share a bit
#define UNMAPPING_BITS 6

struct range {
    u64 start, size;
};

u64 readable_pages[READABLE_PAGES];
u64 stack_epoch = 1;

// The pages that walks have read, including those that readable_pages no longer has room for.
static u64 probed[PROBED_PAGES / 64];
// Those that a frame pointer led to from afar. Only these may be unmapped while a walk is in them:
// the rest are on the walker's own stack.
static u64 far[PROBED_PAGES / 64];

// The hook runs before the call, so another thread could probe the range again before it is gone.
// It is therefore out of bounds until the next system call of the thread that unmaps it.
static struct unmapping {
    u64 control_block, pid;
    struct range range;
} unmappings[1 << UNMAPPING_BITS];

INLINE bool contains(struct range range, u64 address) { return address - range.start < range.size; }

static bool is_being_unmapped(u64 address)
{
    u64 sp = (u64)__builtin_frame_address(0); // a range that we are running on is mapped again
    for (const struct unmapping *each = unmappings; each < unmappings + COUNT_OF(unmappings);
         each++)
        if (contains(each->range, address) && !contains(each->range, sp) &&
            each->pid == header->pid)
            return true;
    return false;
}

COLD bool probe_page(u64 page)
{
    u64 epoch = load_acquire(&stack_epoch), *entry = &readable_pages[page % READABLE_PAGES];
    fetch_or(&probed[page % PROBED_PAGES / 64], 1UL << page % 64);
    if ((state_has(STATE_THREADED) && is_being_unmapped(page * PAGE)) || !readable(page * PAGE, 1))
        return false;
    (void)exchange(entry, page);
    if (load_acquire(&stack_epoch) != epoch)
        store_release(entry, 0);
    return true;
}

void note_far_step(u64 address)
{
    u64 page = address / PAGE, *word = &far[page % PROBED_PAGES / 64], bit = 1UL << page % 64;
    if (!(load_acquire(word) & bit))
        fetch_or(word, bit);
}

// True if another thread's walk may be in the range.
static bool forget_pages(struct range range)
{
    bool shared = false;
    u64 page = range.start / PAGE;
    u64 end = page + round_up(min(range.size, PROBED_PAGES * PAGE), PAGE) / PAGE;
    for (u64 count; page < end; page += count) {
        count = min(end - page, 64 - page % 64);
        u64 *word = &probed[page % PROBED_PAGES / 64], *far_word = &far[word - probed];
        u64 bits = UINT64_MAX >> (64 - count) << page % 64;
        if (!(load_acquire(word) & bits))
            continue;
        __atomic_fetch_and(word, ~bits, __ATOMIC_SEQ_CST);
        fetch_add(&stack_epoch, 1); // for a probe that is under way
        for (u64 i = 0; i < count; i++)
            store_release(&readable_pages[(page + i) % READABLE_PAGES], 0);
        fetch_add(&stack_epoch, 1); // for the walks that have been remembered
        if (load_acquire(far_word) & bits)
            shared |= (__atomic_fetch_and(far_word, ~bits, __ATOMIC_SEQ_CST) & bits) != 0;
    }
    return shared;
}

// What the call may make unreadable.
static struct range range_at_risk(const struct call *call)
{
    const u64 *a = call->argument;
    struct range named = {.start = a[0], .size = a[1]}, none = {.size = 0};
    switch (call->number) {
    case SYS_munmap:
    case SYS_mremap:
    case SYS_pkey_mprotect:
        return named;
    case SYS_mprotect:
        return a[2] & READ_WRITE ? none : named;
    case SYS_mmap:
        return a[3] & MAP_FIXED ? named : none;
    case SYS_madvise:
        return (int)a[2] == MADV_GUARD_INSTALL ? named : none;
    case SYS_brk: {
        u64 start = round_up(a[0], PAGE), end = a[0] ? sys(brk, 0) : 0;
        return failed(end) || end <= start ? none
                                           : (struct range){.start = start, .size = end - start};
    }
    }
    return none;
}

static void announce_unmapping(struct range range)
{
    u64 control_block = own_control_block();
    struct unmapping *own = &unmappings[scramble(control_block) >> (64 - UNMAPPING_BITS)];
    if (range.size) {
        *own =
            (struct unmapping){.control_block = control_block, .pid = header->pid, .range = range};
        __atomic_thread_fence(__ATOMIC_SEQ_CST);
    } else if (own->range.size && own->control_block == control_block) {
        own->range.size = 0;
    }
}

bool forget_unmapped_pages(const struct call *call)
{
    struct range range = range_at_risk(call);
    if (state_has(STATE_THREADED))
        announce_unmapping(range);
    if (call->number == SYS_shmdt) // only the kernel knows the segment's size
        range = (struct range){.start = call->argument[0], .size = UINT64_MAX};
    return forget_pages(range) && state_has(STATE_THREADED);
}

// Each stack_word in the runtime's code.
extern const struct stack_read {
    int32_t distance; // from here to the instruction
    u32 length;
} __start_stack_reads[] HIDDEN, __stop_stack_reads[] HIDDEN;

bool resume_after_stack_read(int number, const siginfo_t *info, ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    if ((number != SIGSEGV && number != SIGBUS) || info->si_code <= 0)
        return false;
    for (const struct stack_read *read = __start_stack_reads; read < __stop_stack_reads; read++) {
        if ((u64)read + read->distance == (u64)saved[CONTEXT_PC]) {
            forget_pages((struct range){.start = (u64)info->si_addr, .size = 1});
            saved[CONTEXT_RESULT] = 0;
            saved[CONTEXT_PC] += read->length;
            return true;
        }
    }
    return false;
}
