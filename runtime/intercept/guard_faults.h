// The guard engine's page faults.
#pragma once

#include "arch/arch.h"

bool on_guard_fault(const siginfo_t *info, ucontext_t *context); // false if it is not ours
bool on_guard_step(const siginfo_t *info, ucontext_t *context);  // likewise
void open_pages(u64 address, u64 size, int protection);          // until they are closed again
void close_opened_pages(void);
