// Asks adidbg to extend a lazy patch.
#pragma once

#include "base/base.h"

bool map_queue(void); // false if this process cannot have it
bool queue_is_served(void);
// Returns when adidbg has dealt with it, or has gone.
void ask_for_functions(const char *identity, const char *path, u32 first, u32 last);
