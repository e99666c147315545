// The runtime in a process that adidbg put it into: a static program, or one that was running.
#pragma once

#include "base/base.h"

static struct inject_request *const request = (struct inject_request *)INJECT_REQUEST;

EXPORTED long adi_carry_out(void);
