// The filter of --only.
#pragma once

#include "base/base.h"

bool is_chosen(const char *executed);       // given the path that exec was given
bool is_skipped(u8 kind, const char *text); // SKIP_BY_PATH or SKIP_BY_ARGUMENT
