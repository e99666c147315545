// The request that adidbg writes beside a runtime which it has injected.
#pragma once

#include "base/base.h"

static struct inject_request *const request = (struct inject_request *)INJECT_REQUEST;

EXPORTED long adi_carry_out(void);
