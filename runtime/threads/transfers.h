// Reads, writes and socket calls that the runtime's own signal has cut short.
#pragma once

#include "heap/thread_cache.h"

#define START_OVER (-4096) // the call has done nothing yet, so the thread may simply make it again

int socket_option(int file, int name); // -1 if the file is no socket
void note_socket_option(const struct call *call);
bool may_have_socket_timeout(const struct call *call);
u64 control_size_of(const struct call *call);
// Given what the call returned, -EINTR or a count, gives what it would have returned.
long finish_transfer(const struct thread *thread, const struct sleep *sleep,
                     const struct call *call, long result);
