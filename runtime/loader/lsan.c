// The functions of LeakSanitizer's interface. They note serials, so that malloc does no more work.
#include "loader/lsan.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"
#include "syscalls/exit.h"

static struct kept_blocks *keep(u64 first, u64 last, u32 thread)
{
    static struct kept_blocks *unused, *end;
    lock(&heap_lock);
    if (unused == end && (unused = end = arena_take(&spare_arena, PAGE)))
        end += PAGE / sizeof *end;
    struct kept_blocks *kept = unused ? unused++ : NULL;
    if (kept) {
        *kept = (struct kept_blocks){header->kept, first, last, thread};
        store_release(&header->kept, (u64)kept);
    }
    unlock(&heap_lock);
    return kept;
}

static void ignore_object(u64 address)
{
    u64 start;
    struct slot block =
        in_views(address) ? malloc_block_at(offset_of(address), &start) : (struct slot){0};
    if (SLOT_LIVE(block))
        keep(SLOT_SERIAL(block), SLOT_SERIAL(block), 0);
}

// The thread's earlier blocks have no higher serial than this, and its later ones have.
static u64 serial_now(struct thread *thread)
{
    thread->cache.serial = thread->cache.serial_end;
    return load_acquire(&header->serial);
}

static void disable(void)
{
    struct thread *thread = this_thread();
    if (!thread || thread->leaks_off++)
        return;
    u64 first = serial_now(thread) + 1;
    if (thread->kept && thread->kept->last + 1 == first)
        thread->kept->last = UINT64_MAX;
    else
        thread->kept = keep(first, UINT64_MAX, thread->number);
}

static void enable(void)
{
    struct thread *thread = this_thread();
    if (thread && thread->leaks_off && !--thread->leaks_off && thread->kept)
        thread->kept->last = serial_now(thread);
}

static NOINLINE void search_from_here(void)
{
    struct cursor cursor = here();
    struct stopped_thread own = {.pc = cursor.pc};
    ((u64 *)own.registers)[STACK_POINTER] = cursor.sp;
    search_for_leaks_now(own, false);
}

static int has_leaks(void)
{
    __builtin_unwind_init(); // puts the caller's registers on the stack, where the search looks
    search_from_here();
    return leak_totals.lost_blocks != 0;
}

// All memory outside the heap is a root anyway.
static void do_nothing(void) {}

u64 lsan_function(const char *name)
{
    static const struct {
        const char *name;
        void *function;
    } functions[] = {
        {"__lsan_ignore_object", ignore_object},
        {"__lsan_disable", disable},
        {"__lsan_enable", enable},
        {"__lsan_register_root_region", ignore_object},
        {"__lsan_unregister_root_region", do_nothing},
        {"__lsan_do_leak_check", has_leaks},
        {"__lsan_do_recoverable_leak_check", has_leaks},
    };
    for (u32 i = 0; i < COUNT_OF(functions); i++)
        if (same_text(name, functions[i].name))
            return (u64)functions[i].function;
    return 0;
}
