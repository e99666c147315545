// What the runtime keeps per thread. It is found by the thread's control block, not through
// thread-local storage, which an audit library cannot count on.
#pragma once

#include "heap/heap.h"
#include "heap/idle_threads.h"
#include "unwind/stack_cache.h"
#include "unwind/stack_pages.h"
#include "unwind/stacks.h"

#define THREAD_BUCKET_BITS 10

// The system call that a thread may be sleeping in; see restart_sleep.c.
struct sleep {
    u64 number, original, began_ns, signals_before;
    u64 replaced;     // by its result
    u64 digest;       // of its arguments, or 0 if they are not known
    u64 control_size; // of a recvmsg, which the kernel overwrites
};

// What most calls of malloc and free use lies in its first 4 KiB, since the views crowd the TLB.
struct thread {
    struct stack_cache stacks; // first, so that the fast path needs no register for its address
    bool busy;                 // inside the allocator
    u8 activity;
    bool new_failed, emptied, has_ended;
    bool opened_name; // see thread_records.c
    u32 number, tid;
    u64 failed_size;
    struct thread *reentrant; // serves a signal handler that allocates while this one is busy
    struct thread *next_made, *next_ended;
    u32 reports_off, leaks_off; // how many times over the program has turned them off
    struct kept_blocks *kept;   // since it last turned leaks off
    u64 signals_handled;
    struct sleep sleep;
    u64 signal_stack, signal_stack_size;           // its alternate one; the size is 0 for none
    u64 child_environment, child_environment_size; // see exec.c
    struct follower *follower;                     // see uninit/questions.h
    // Other threads read these as they look for their own, so nothing near them changes often.
    u64 control_block __attribute__((aligned(64)));
    struct thread *next_in_bucket;
    struct cache cache;
};

extern struct thread first_thread, *all_threads, *thread_buckets[1 << THREAD_BUCKET_BITS];

#define EACH_THREAD(each)                                                                          \
    for (struct thread *each = load_acquire(&all_threads); each; each = each->next_made)

struct thread *find_thread(u64 control_block, bool create); // NULL without memory for one
struct thread *reentrant_thread(struct thread *thread);
bool renew_stacks(struct thread *thread); // false without memory
void thread_starting(u64 control_block);
void thread_ending(void);
void threads_after_fork(void);
void await_old_walks(void);
u64 blocks_allocated(void);

INLINE struct thread **thread_bucket(u64 control_block)
{
    return &thread_buckets[scramble(control_block) >> (64 - THREAD_BUCKET_BITS)];
}

// NULL if finding it would take a search.
INLINE struct thread *thread_at_hand(void)
{
    u64 control_block = own_control_block();
    if (likely(control_block && first_thread.control_block == control_block))
        return &first_thread;
    struct thread *thread = *thread_bucket(control_block);
    return likely(thread && thread->control_block == control_block) ? thread : NULL;
}

INLINE struct thread *this_thread(void)
{
    return thread_at_hand() ?: find_thread(own_control_block(), true);
}

INLINE struct thread *known_thread(void) { return find_thread(own_control_block(), false); }

INLINE struct thread *enter_thread(void)
{
    struct thread *thread = this_thread();
    if (unlikely(!thread || (thread->busy && !(thread = reentrant_thread(thread)))))
        return NULL;
    thread->busy = true;
    compiler_fence();
    if (unlikely(thread->activity != ACTIVE))
        become_active(thread);
    return thread;
}

// A round that finds the thread not busy must see its cache as it was left. The fence also puts a
// block's shadow, tags and record before whichever store of the program's passes the pointer on.
INLINE void leave_thread(struct thread *thread)
{
    release_fence();
    thread->busy = false;
}

// As enter_thread, but NULL if anything would have to be done before a block is made or freed.
INLINE struct thread *enter_ready_thread(void)
{
    struct thread *thread = thread_at_hand();
    if (unlikely(!thread || thread->busy))
        return NULL;
    thread->busy = true;
    compiler_fence();
    if (likely(thread->activity == ACTIVE && !thread->new_failed &&
               thread->stacks.epoch == stack_epoch))
        return thread;
    leave_thread(thread);
    return NULL;
}

// `frame` is FRAME in a function that the program called.
INLINE u32 caller_stack(struct thread *thread, const u64 *frame)
{
    if (unlikely(thread->stacks.epoch != stack_epoch) && !renew_stacks(thread))
        return 0;
    return cached_stack(&thread->stacks, frame);
}
