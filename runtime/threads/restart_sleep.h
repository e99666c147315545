// Hides from the program that the runtime's own signal has interrupted a system call.
#pragma once

#include "arch/arch.h"

void note_sleep(const struct call *call, u64 link_time_address);
void hide_interruption(ucontext_t *context);
