// Finds modules in the loader's lists.
#pragma once

#include "base/base.h"

void discover_modules(void);
bool newly_patched(const struct module *module); // by the last discovery
