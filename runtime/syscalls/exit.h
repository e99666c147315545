// Holds a process for the leak search.
#pragma once

#include "arch/arch.h"

extern struct leak_totals leak_totals; // of the last search that the program asked for

struct stopped_thread thread_at_site(const struct saved_registers *regs);
void await_leak_search(const struct saved_registers *regs); // at its exit
void search_for_leaks_now(struct stopped_thread own, bool only_counts);
void leaks_after_fork(void);
