// Errors and other news, on their way to adidbg.
#pragma once

#include <sys/uio.h>

#include "unwind/stacks.h"

// journal.c
void journal_start(int argc, char **argv);
void report_failure_to_start(u64 error_number);
void journal_after_fork(void);
void journal_send(u32 type, const void *payload, u64 size); // to the run's journal only
void report_tally(void);
void report_ending(void); // the tally, and the counts of repeated errors
bool has_unrecorded_errors(void);
void notify_once(u32 notice, u64 value);

// A record under construction. Holding report_lock, begin one, add to it, and send or keep it.
extern struct lock report_lock;
struct record *begin_record(u32 type);
void add_bytes(const void *bytes, u64 size);
void end_record(struct record *record); // one begun inside another is a part of that
void add_command(void);
void send_record(struct record *record);
const struct record *keep_record(struct record *record); // in memory too; NULL if that is full

// client.c: asking adidbg
long ask_for_patch(long file, const char *path); // a descriptor, or -errno
long ask_for_spool(void);                        // likewise
void ask_to_follow(void);                        // this thread, through its next exec
void ask_for_leak_search(const struct exit_state *exit_state, long memory);
bool ask_to_append(const struct iovec *parts, u32 count); // at most three
u8 ask_for_action(const struct query *query);             // an Action

// on_error.c
bool await_action(const struct record *error); // whether to stop for a debugger

// report.c
struct access {
    u64 address, size, bad, base;
    u32 operation, via, detail, family;
};
void report_error(const struct access *access, struct cursor cursor);
void report_bad_free(u64 address, u32 operation, u32 family);
void check_call_range(u64 address, u64 size, u32 operation, u32 interceptor);
void errors_after_fork(void);

// evidence.c
void add_evidence(const struct access *access, u32 stack);

// debugger.c
extern bool executing_request;
bool debugger_wrote_edits(struct module *module);
void stop_for_debugger(const struct record *error);
// Once the journal has all that the closing report needs.
EXPORTED void adi_exit_hook(u64 status);
