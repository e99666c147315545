// Gives the launched process the run's exit status. These do nothing in any other process.
#pragma once

#include "base/base.h"

void exit_with_verdict(u32 status);
void before_dying(u32 signal);        // returns if the process is to die of it
void before_leaving(u32 ending);      // ENDING_EXEC or ENDING_UNCHECKED; returns if it is to go on
bool launched_ends_with_thread(void); // the caller, which is about to end
