// Applies the increments of lazy patches.
#pragma once

#include "modules/modules.h"

// All that the file has now. While a module is being loaded, its code must be writable.
void apply_increments(struct module *module, bool loading);
