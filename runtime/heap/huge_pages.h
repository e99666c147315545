// The memory behind small spans, which comes and goes in huge pages. All needs heap_lock.
#pragma once

#include "heap/heap.h"

void leave_page_small(u64 offset); // before its first use: it gets memory only where it is touched
bool make_huge_if_dense(u64 offset); // true if the page is huge now
void span_idle(struct span_state *span);
void span_busy(struct span_state *span);
u64 busy_bytes(void);
void give_back_idle_pages(u64 kept_bytes);
u64 reached_size(u64 region_offset);
void copy_region(u64 to, u64 region_offset);
