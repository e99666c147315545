// Remembers where realloc has moved blocks.
#pragma once

#include "heap/heap.h"

void note_move(u64 address, struct slot_ref slot, u64 fresh);
const struct move *move_of(u64 address, u64 serial); // NULL if it was not moved, or is forgotten
