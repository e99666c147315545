// Keeps stubs and patches from counting against the program's limit on address space.
#pragma once

#include "base/state.h"

// Apart from the modules, whose stubs need the addresses near them.
#define UNUSED_BUDGET (STATE - (u64)PATCH_FILE_COUNT * PATCH_FILE_STRIDE - PATCH_BUDGET)

void start_patch_budget(void); // there is such a limit
// Call these before and after a patch is mapped or unmapped.
void open_patch_budget(void);
void close_patch_budget(long growth);
