// Adds to an error's record what may explain it.
#pragma once

#include "check/range.h"

void add_evidence(const struct access *access, u32 stack, u32 thread);
