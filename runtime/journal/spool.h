// Shared memory for the records that cannot reach the journal; see adidbg/abi/spool.py.
#pragma once

#include <sys/uio.h>

#include "base/base.h"

void map_spool(void);
void await_report(void); // until adidbg has printed the errors so far, unless it does not answer
u32 ask_for_verdict(u32 ending); // 0 if adidbg has gone
void note_journal_end(u64 end);
void note_torn_record(u64 size);
// Stores a record, or counts it as lost. False if there is no spool.
bool spool_record(u32 type, const struct iovec *parts, u32 count, u64 size);
