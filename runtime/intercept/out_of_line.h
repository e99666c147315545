// Runs an instruction that has had a tag fault once more, with the checks off for it alone.
#pragma once

#include "arch/arch.h"

long reserve_steps(void);             // 0 or -errno
bool step_out_of_line(greg_t *saved); // false if there is no room
// At any signal: takes the thread back to the program's code. True if the step's end raised it.
bool leave_step(int number, greg_t *saved);
// After the handler, if `pc` is a step that had yet to start. Otherwise it would fault again.
void return_to_step(greg_t *saved, u64 pc);
