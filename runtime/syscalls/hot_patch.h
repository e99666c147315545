// Lets the program overwrite the entries of its functions, as mocking libraries do.
#pragma once

#include "arch/arch.h"

// Acts on a call that makes code writable, or leads to a write through /proc/self/mem.
void before_code_write(const struct call *call);
// For code that is writable from the start.
void prepare_writable_code(struct module *module, u64 start, u64 end);
