// Reports errors, and the counts of blocks and of repeated errors.
#pragma once

#include "check/range.h"

void report_tally(void);
void report_ending(void); // the tally, and the counts of repeated errors
void report_error(const struct access *access, struct cursor cursor);
void report_with_stack(const struct access *access, u32 stack);
void report_bad_free(u64 address, u32 operation, u32 family);
void check_and_report(u64 address, u64 size, u32 operation, u32 via, u32 detail);
u64 errors_so_far(void); // with their repeats
void warn_of_negative_size(u64 size);
void errors_after_fork(void);
void report_at_site(const struct saved_registers *regs, const struct access *access);
// Ends the process. The reason is printed only if no adidbg will hear of the notice.
COLD __attribute__((noreturn)) void refuse_process(u32 notice, const char *reason);
