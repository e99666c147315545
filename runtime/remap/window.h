// Chooses the pages to remap around a pool's. The caller holds heap_lock.
#pragma once

#include "base/proc_maps.h"

u32 find_mapping(u64 address, struct mapping *found); // 0, or why a pool there cannot be tagged
void narrow_window(struct mapping *window, u64 page);
