// Addresses at which the program wants no bad access reported.
#pragma once

#include "base/base.h"

void add_quiet_range(u64 address, u64 size);
void remove_quiet_range(u64 address, u64 size);
bool is_quiet_address(u64 address);
