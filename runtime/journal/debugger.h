// The places where the runtime hands control to a debugger.
#pragma once

#include "base/base.h"

extern bool executing_request;

void adi_fork_hook(void);
void adi_exec_hook(void);
bool debugger_wrote_edits(struct module *module);
void stop_for_debugger(const struct record *error);
EXPORTED void adi_exit_hook(u64 status); // once the journal has all that the report needs
