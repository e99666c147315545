// Changes code that is in use, while the other threads are stopped.
#pragma once

#include "modules/patches.h"

#define READ_EXECUTE (PROT_READ | PROT_EXEC)

// Has the other processors forget the instructions that they have fetched.
void synchronize_threads(void);
// Leaves each page as writable as it was. One that was not then has `protection`.
bool overwrite(u64 address, const void *bytes, u64 size, int protection);
bool is_in_place(const struct module *module, const struct edit *edit);
bool take_out(const struct module *module, const struct edit *edit); // false if not in place
