// MTE's tags on the heap's memory, and the padding in each block's last granule.
#pragma once

#include "heap/heap.h"

#define WHOLLY_TAGGED (16 * MIB) // a bigger block has tags only on as much as this, at its two ends

// These two come before the block's record says so.
void tag_new_block(u64 address, u64 size);
void tag_resized_block(u64 address, u64 old, u64 size);
void tag_freed_block(u64 offset, u64 size); // a small one; a large one's pages go

void clear_page_tags(u64 address, u64 size); // which the program has moved out of the heap
// A page that the program discards comes back without tags.
void note_lost_tags(u64 address, u64 size);
void restore_tags(u64 address, u64 size); // of the live blocks on those pages that can be written
bool may_have_lost_tags(u64 address);

// Gives how many bytes from `*first` on have changed after a live block; for each block only once.
u64 take_changed_padding(struct slot_ref slot, u64 *first);
void excuse_padding(u64 address, u64 size); // a write there has been reported already
