// Makes rounds of the threads as the heap grows, and as slots are freed far from their owners.
//
// A thread uses its cache without a lock. It says that it is busy and then reads its activity; a
// round sets the activity and then reads whether it is busy. The kernel puts a barrier between the
// thread's two steps, so at least one of them sees the other.
#include <linux/membarrier.h>

#include "heap/idle_threads.h"
#include "heap/small.h"
#include "heap/span_lists.h"
#include "heap/spans.h"
#include "heap/thread_cache.h"

static u64 thread_count; // at the last round
static u64 bytes_wanted; // in spans, since the last round of a growing heap

// The bytes between rounds, whose cost grows with the number of threads.
static u64 round_interval(void) { return HUGE_PAGE + load_acquire(&thread_count) * 8 * KIB; }

static bool barrier_in_all_threads(void)
{
    return !sys(membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED) ||
           (!sys(membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED) &&
            !sys(membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED));
}

static bool has_slots_to_give(const struct thread *thread, bool growing)
{
    return load_acquire(&thread->cache.returned) || (growing && !thread->emptied);
}

// Only a heap that is growing takes a thread's own spans, since it may soon want them again.
static void make_round(const struct cache *own, bool growing)
{
    int fenced = -1; // not tried yet
    u64 count = 0;
    EACH_THREAD (thread) {
        count++;
        if (&thread->cache == own || compare_and_swap(&thread->activity, ACTIVE, WATCHED) ||
            !has_slots_to_give(thread, growing)) {
            continue;
        }
        if (load_acquire(&thread->activity) != IDLE) {
            // It has been watched since an earlier round, so one barrier serves for all.
            if (!thread->has_ended && fenced < 0)
                fenced = barrier_in_all_threads();
            if ((!thread->has_ended && !fenced) || load_acquire(&thread->busy) ||
                !compare_and_swap(&thread->activity, WATCHED, IDLE)) {
                continue;
            }
        }
        collect_returned(&thread->cache, true);
        if ((thread->emptied |= growing))
            empty_cache(&thread->cache);
    }
    collect_unowned();
    store_release(&thread_count, count);
}

COLD void become_active(struct thread *thread)
{
    if (!compare_and_swap(&thread->activity, WATCHED, ACTIVE)) {
        lock(&heap_lock);
        thread->activity = ACTIVE;
        thread->emptied = false;
        unlock(&heap_lock);
    }
    collect_returned(&thread->cache, false);
}

// Reused spans count too, or each round would have to be paid for with new memory.
void note_span_wanted(u64 size) { bytes_wanted += size; }

void before_heap_grows(struct cache *own)
{
    if (state_has(STATE_THREADED) && bytes_wanted >= round_interval()) {
        bytes_wanted = 0;
        make_round(own, true);
    }
}

NOINLINE void after_returning(struct cache *own, u64 size)
{
    if ((own->bytes_returned += size) < round_interval())
        return;
    own->bytes_returned = 0;
    lock(&heap_lock);
    make_round(own, false);
    unlock(&heap_lock);
}
