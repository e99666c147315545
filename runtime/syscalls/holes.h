// Pages of the heap that the program has unmapped, moved away or kept from a child.
#pragma once

#include "base/base.h"

void keep_holes_open(void);
void expect_holes_after_fork(void);
void holes_after_fork(void); // the caller holds heap_lock
