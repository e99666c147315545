// Points a running process's string functions at their interceptors.
#pragma once

#include "base/base.h"

void rebind_string_functions(void);
