// Detaches the runtime, and attaches it again.
#pragma once

#include "base/base.h"

void detach_runtime(void);
void attach_runtime(void);
