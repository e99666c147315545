// Takes back the free slots of threads that have stopped using the allocator.
#pragma once

#include "heap/heap.h"

enum activity {
    ACTIVE,  // has used the allocator since the last round
    WATCHED, // has not
    IDLE,    // has not for a whole round; whoever holds heap_lock may use its cache
};

struct thread;
void become_active(struct thread *thread); // which is busy, and may not use its cache before this

void note_span_wanted(u64 size); // under heap_lock

// Each may make a round. `own` is the caller's cache.
void before_heap_grows(struct cache *own); // under heap_lock
void after_returning(struct cache *own, u64 size);
