// Makes the pages of small blocks, which are shared memory, act as private ones.
#pragma once

#include "arch/arch.h"

// The program may have put other memory in place of some pages. It changes under heap_lock.
extern bool small_pages_remapped;

long change_small_pages(const struct call *call); // makes a call on mappings, and gives its result
// The offset of the first page from here on that the program has unmapped or mapped over in this
// view, or else of the region's end.
u64 next_replaced_page(u64 offset, u32 version);
bool has_changed_pages(u64 address, u64 size);
void redo_page_changes(u64 region_offset); // in a forked child, which has new mappings
