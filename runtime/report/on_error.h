// Waits for the action that --on-error chooses.
#pragma once

#include "base/base.h"

bool await_action(const struct record *error); // whether to stop for a debugger
