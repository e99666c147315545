// Lets the program overwrite the entries of its functions, as mocking libraries do.
#pragma once

#include "arch/arch.h"

// Acts on a call that makes code writable, or leads to a write through /proc/self/mem.
void before_code_write(const struct call *call);
// With `may_be_read`, the program may yet copy the bytes to a trampoline.
void prepare_code_write(struct module *module, u64 start, u64 end, bool may_be_read);
bool may_have_written_code(const struct module *module);
void note_discarded_edits(struct module *module);
