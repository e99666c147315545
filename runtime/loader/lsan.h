// The functions of LeakSanitizer's interface.
#pragma once

#include "base/base.h"

u64 lsan_function(const char *name); // its address, or 0
