// Records on their way to adidbg.
#pragma once

#include "base/system.h"

// A record under construction. Holding report_lock, begin one, add to it, and send or keep it.
extern struct lock report_lock;
struct record *begin_record(u32 type);
void add_bytes(const void *bytes, u64 size);
void end_record(struct record *record); // one begun inside another is a part of that
void add_command(void);
void send_record(struct record *record);
const struct record *keep_record(struct record *record); // in memory too; NULL if that is full

void journal_start(int argc, char **argv);
void report_failure_to_start(u32 notice, u64 value, const char *message); // printed if not sent
void journal_after_fork(void);
void journal_send(u32 type, const void *payload, u64 size); // to the run's journal only
bool has_unrecorded_errors(void);
void notify_once(u32 notice, u64 value);
