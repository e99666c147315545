// Errors and other news, on their way to adidbg.
#pragma once

#include "arch/x86_64/entry.h"
#include "check/range.h"
#include "unwind/stacks.h"

void report_tally(void);
void report_ending(void); // the tally, and the counts of repeated errors

void report_error(const struct access *access, struct cursor cursor);
void report_bad_free(u64 address, u32 operation, u32 family);
void check_call_range(u64 address, u64 size, u32 operation, u32 interceptor);
void errors_after_fork(void);

EXPORTED void adi_exit_hook(u64 status); // once the journal has all that the report needs

void report_at_site(const struct saved_registers *regs, const struct access *access);
