// What system calls mean for the marks of unwritten bytes.
#pragma once

#include "arch/arch.h"

void on_call_buffer(const struct saved_registers *regs, const struct call *call, u64 address,
                    u64 size, u32 operation);
void on_call_text(const struct saved_registers *regs, const struct call *call, u64 text, u64 size);
// Last of all. `is_made` says that the runtime has made the call already.
void on_call_with_marks(struct saved_registers *regs, const struct call *call, bool is_made);
