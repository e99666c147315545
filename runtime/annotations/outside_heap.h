// Makes inline checks fail on chosen lines of memory that is not the heap's.
#pragma once

#include "base/base.h"

bool prepare_outside_page(u64 page);                // false if its lines cannot be watched
void watch_outside_line(u64 address, bool watched); // in the region of a page that is prepared
void forget_outside_mapping(void);                  // whenever any memory is unmapped
