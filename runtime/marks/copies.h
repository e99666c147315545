// Copies marks along with their bytes, and remembers where those came from.
#pragma once

#include "marks/byte_marks.h"

// A byte, in the block that had it at some moment.
struct origin {
    u64 address;
    struct slot record;
    u64 copies; // so many had been made
};

struct origin origin_now(const struct holder *holder, u64 address);
// Unless `in_step`, all of the bytes were made from the one.
void note_copy(const struct holder *holder, u64 to, u64 size, struct origin from, bool in_step);
bool trace_back(struct origin *origin);      // false if no copy is remembered
void copy_marks(u64 to, u64 from, u64 size); // before the bytes
void move_marks(u64 to, u64 from, u64 size); // after realloc has moved them
