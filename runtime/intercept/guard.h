// The guard engine: each block has pages of its own, with inaccessible ones beside them.
#pragma once

#include "syscalls/dispatch.h"

void start_guarding(void);
u64 guard_allocate(u64 alignment, const struct alloc_info *info); // zeroed; 0 past the budget
void guard_release(struct span_state *span, u32 index);
void shield_pages(u64 block, u32 protection); // under heap_lock

bool on_guard_fault(const siginfo_t *info, ucontext_t *context); // false if it is not ours
bool on_guard_step(const siginfo_t *info, ucontext_t *context);  // likewise
void open_pages(u64 address, u64 size, int protection);          // until they are closed again
void close_opened_pages(void);
void on_guarded_call(struct saved_registers *regs, struct call *call);
