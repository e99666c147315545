// The filter of --only.
#pragma once

#include "base/base.h"

bool is_chosen(const char *executed); // by --only, given the path that exec was given
