// What is known of writers that do not clear marks.
#pragma once

#include "marks/byte_marks.h"

// One that writes so many bytes all but never leaves them as they were.
#define CONVINCING_BYTES 4

void note_unseen_writer(u32 kind);
void note_changed_bytes(const struct holder *holder);
u32 unseen_writer(const struct holder *holder); // an Unseen that may have written there, or 0
bool is_loaders_block(const struct holder *holder);
