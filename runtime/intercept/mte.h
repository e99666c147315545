// The MTE engine: the processor validates accesses, and none is patched.
#pragma once

#include "heap/heap.h"

long start_tagging(void); // before the heap is used, and after the interceptors are installed
void check_padding(struct slot_ref slot); // before a live block is freed or resized
void check_all_padding(struct cursor at); // before the process ends, or executes a program
void check_all_padding_at_site(const struct saved_registers *regs);
void begin_handling(ucontext_t *context); // a signal, in the runtime
void check_tags_in_handler(void);         // before the program's own runs
void check_tags_as_before(ucontext_t *context); // as the handler returns
bool on_tag_fault(const siginfo_t *info, ucontext_t *context); // false if it is not ours
