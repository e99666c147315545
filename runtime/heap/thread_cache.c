// Creates, finds and recycles each thread's state, with its share of the heap.
#include <linux/futex.h>
#include <time.h>

#include "heap/quarantine.h"
#include "heap/span_lists.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"

#define NAP_NS 50000
#define MOST_NAPS 2000

struct thread first_thread __attribute__((aligned(LEAST_PAGE))); // found without a search

// These three change under heap_lock.
struct thread *all_threads, *thread_buckets[1 << THREAD_BUCKET_BITS];
static struct thread *ended;

static struct thread *obtain_thread(u32 number)
{
    struct thread *thread = ended;
    if (thread) {
        ended = thread->next_ended;
    } else if ((thread = all_threads ? arena_take(&spare_arena, sizeof *thread) : &first_thread)) {
        thread->next_made = all_threads;
        store_release(&all_threads, thread);
    } else {
        return NULL;
    }
    thread->number = number;
    thread->tid = 0;
    thread->new_failed = thread->has_ended = false;
    thread->signal_stack_size = 0;
    thread->reports_off = thread->leaks_off = 0;
    thread->kept = NULL;
    thread->stacks.epoch = 0; // remembered stacks name their thread
    return thread;
}

static struct thread *search(u64 control_block)
{
    struct thread *thread = load_acquire(thread_bucket(control_block));
    while (thread && thread->control_block != control_block)
        thread = load_acquire(&thread->next_in_bucket);
    return thread;
}

NOINLINE struct thread *find_thread(u64 control_block, bool create)
{
    // Without the lock a search can stray into another bucket, so only a hit is certain.
    struct thread *thread = search(control_block);
    if (thread || !create)
        return thread;
    lock(&heap_lock);
    if (!(thread = search(control_block)) && (thread = obtain_thread(header->threads + 1))) {
        header->threads++;
        thread->control_block = control_block;
        thread->next_in_bucket = *thread_bucket(control_block);
        store_release(thread_bucket(control_block), thread);
    }
    unlock(&heap_lock);
    return thread;
}

COLD struct thread *reentrant_thread(struct thread *thread)
{
    for (; thread && thread->busy; thread = thread->reentrant) {
        if (!thread->reentrant) {
            lock(&heap_lock);
            thread->reentrant = thread->reentrant ?: obtain_thread(thread->number);
            unlock(&heap_lock);
        }
    }
    return thread;
}

COLD bool renew_stacks(struct thread *thread)
{
    thread->tid = sys(gettid);
    return reset_stack_cache(&thread->stacks, thread->number);
}

// Numbers follow the order of creation, as a debugger's do.
void thread_starting(u64 control_block)
{
    this_thread();
    set_state_flag(STATE_THREADED);
    if (control_block)
        find_thread(control_block, true);
}

static void unlink_thread(struct thread *thread)
{
    struct thread **link = thread_bucket(thread->control_block);
    while (*link != thread)
        link = &(*link)->next_in_bucket;
    store_release(link, thread->next_in_bucket);
    thread->control_block = 0;
}

void thread_ending(void)
{
    struct thread *thread = this_thread();
    // A task made by a bare clone shares its parent's control block.
    if (!thread || (thread->tid && thread->tid != sys(gettid)))
        return;
    bool reusable = !thread->busy;
    if (reusable) { // what it leaves goes to the next new thread, unless the heap needs it first
        enter_thread();
        collect_returned(&thread->cache, false);
        declare_quarantined(&thread->cache, 0);
        leave_thread(thread);
    }
    lock(&heap_lock);
    unlink_thread(thread);
    thread->reentrant = NULL;
    if (reusable) {
        thread->has_ended = true;
        thread->next_ended = ended;
        ended = thread;
    }
    unlock(&heap_lock);
}

// The other threads do not exist in the child. One that was inside the allocator may have left its
// cache half changed, so nobody gets that.
void threads_after_fork(void)
{
    EACH_THREAD (thread) {
        thread->cache.blocks = 0;
        if (thread->control_block == own_control_block()) {
            thread->tid = header->pid;
        } else if (thread->control_block) {
            unlink_thread(thread);
        }
    }
}

u64 blocks_allocated(void)
{
    u64 total = 0;
    EACH_THREAD (thread)
        total += thread->cache.blocks;
    return total;
}

static bool may_be_in_old_walk(const struct thread *thread, u64 epoch)
{
    for (; thread; thread = thread->reentrant)
        if (load_acquire(&thread->busy) && load_acquire(&thread->stacks.epoch) < epoch)
            return true;
    return false;
}

// A thread that blocks SIGSEGV would die of a fault, so let the walks that are under way end. The
// wait is bounded, since a signal handler may be holding a thread inside the allocator.
COLD void await_old_walks(void)
{
    u64 epoch = load_acquire(&stack_epoch), naps = 0;
    int never_woken = 0;
    struct timespec nap = {.tv_nsec = NAP_NS};
    EACH_THREAD (thread)
        while (thread->control_block && thread->control_block != own_control_block() &&
               may_be_in_old_walk(thread, epoch) && naps++ < MOST_NAPS)
            sys(futex, &never_woken, FUTEX_WAIT_PRIVATE, 0, &nap);
}
