// Postpones the program's timers while a debugger single-steps it.
#pragma once

#include "arch/arch.h"

// `info` is null if the handler was set without SA_SIGINFO.
void note_handler_start(int number, const siginfo_t *info, ucontext_t *context);
void postpone_timer(const ucontext_t *context); // as that handler returns
