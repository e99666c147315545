// Lets every view reach a pool's pages.
#pragma once

#include "base/base.h"

void copy_pages(u64 to, u64 from, u64 size);
u64 prepare_range(u64 address, u64 size, u32 *untagged); // takes the locks; its offset, or NOWHERE
bool take_pool_snapshot(void);
void enter_pool_snapshot(void);
void drop_pool_snapshot(void);
