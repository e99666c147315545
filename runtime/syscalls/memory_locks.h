// mlockall, done for the program's own mappings only.
#pragma once

#include "arch/arch.h"

long on_mlockall(const struct call *call); // mlockall or munlockall
bool locks_future_mappings(void);
void lock_new_mapping(u64 address, u64 size);
void memory_locks_after_fork(void);
