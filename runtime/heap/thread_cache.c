#include "heap/thread_cache.h"

#include "heap/shadow.h"

struct thread *thread_buckets[1 << THREAD_BUCKET_BITS];
static struct thread *all_made, *ended; // under heap_lock, as are changes to the buckets

static struct thread *obtain_thread(u32 number)
{
    struct thread *thread = ended;
    if (thread) {
        ended = thread->next_ended;
    } else if ((thread = arena_take(&spare_arena, sizeof *thread))) {
        thread->next_made = all_made;
        store_release(&all_made, thread);
    } else {
        return NULL;
    }
    thread->number = number;
    thread->tid = 0;
    thread->new_failed = false;
    thread->signal_stack_size = 0;
    thread->memo_epoch = 0; // remembered stacks name their thread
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
    if (reusable)
        retire_cache(&thread->cache);
    lock(&heap_lock);
    unlink_thread(thread);
    thread->reentrant = NULL;
    if (reusable) {
        thread->next_ended = ended;
        ended = thread;
    }
    unlock(&heap_lock);
}

// The other threads do not exist in the child. One that was inside the allocator may have left its
// cache half changed, so nobody gets that.
void threads_after_fork(void)
{
    for (struct thread *thread = all_made; thread; thread = thread->next_made) {
        thread->cache.blocks = 0;
        if (thread->control_block == own_control_block()) {
            thread->tid = header->pid;
        } else if (thread->control_block) {
            unlink_thread(thread);
        }
    }
}

bool any_signal_stack_is_gone(void)
{
    for (struct thread *thread = load_acquire(&all_made); thread; thread = thread->next_made) {
        u64 stack = thread->signal_stack, size = thread->signal_stack_size;
        if (size && thread->control_block &&
            (first_bad_byte(stack, size) || !readable(stack + size - 1, 1)))
            return true;
    }
    return false;
}

void collect_from_ended_threads(void)
{
    for (struct thread *thread = ended; thread; thread = thread->next_ended)
        collect_returned(&thread->cache, true);
}

u64 blocks_allocated(void)
{
    u64 total = 0;
    for (struct thread *thread = load_acquire(&all_made); thread; thread = thread->next_made)
        total += thread->cache.blocks;
    return total;
}
