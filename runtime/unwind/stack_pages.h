// Lets a stack walk read words that may not be there: a coroutine's outermost frame may hold
// rubbish, or lead to a stack that has since been unmapped.
#pragma once

#include "arch/arch.h"

#define READABLE_PAGES 1024

extern u64 readable_pages[READABLE_PAGES];
extern u64 stack_epoch; // changes whenever a walk that was remembered may not be repeated

bool probe_page(u64 page);
void note_far_step(u64 address); // before a walk reads what may be another stack
// Before each of the program's system calls. True if another thread's walk may be in those pages.
bool forget_unmapped_pages(const struct call *call);
bool resume_after_stack_read(int number, const siginfo_t *info, ucontext_t *context);

INLINE bool may_read(u64 address)
{
    u64 page = address / PAGE;
    return likely(address % 8 == 0 && page) &&
           (likely(readable_pages[page % READABLE_PAGES] == page) || probe_page(page));
}
