// The filter of --only.
#pragma once

#include "base/base.h"

bool is_chosen(const char *executed); // given the path that exec was given
