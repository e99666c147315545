// Gives a module LeakSanitizer's functions, where it has weak references to them.
#pragma once

#include "modules/modules.h"

void define_lsan_symbols(const struct loaded_file *file); // before it is relocated
