// Requests to the adidbg that started the run.
#pragma once

#include <sys/uio.h>

#include "base/base.h"

bool wake_adidbg(void); // never waits; false if it has gone, or is out of reach
long ask_for_patch(long file, const char *path, bool lazy); // a descriptor, or -errno
long ask_for_shared_file(u32 which);                        // likewise
void ask_to_keep(long file, const char *identity);
void ask_to_follow(void); // this thread, through its next exec
void ask_for_leak_search(const struct exit_state *exit_state, long memory);
// Lends adidbg the process's memory. Gives 0, or -errno and an answer of zeros.
long ask_with_memory(u32 what, const void *question, u64 size, void *answer, u64 answer_size);
bool ask_to_append(const struct iovec *parts, u32 count); // at most three
u8 ask_for_action(const struct query *query);             // an Action
