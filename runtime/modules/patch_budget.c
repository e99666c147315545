// The kernel's limit on address space includes PATCH_BUDGET. What patches leave of that is mapped
// without access, or the program could have it.
#include "modules/patch_budget.h"

static bool is_limited;
static u64 unused, used;

void start_patch_budget(void)
{
    if (!exchange(&is_limited, true))
        close_patch_budget(0);
}

void open_patch_budget(void)
{
    u64 size = exchange(&unused, 0);
    if (size)
        sys(munmap, UNUSED_BUDGET, size);
}

void close_patch_budget(long growth)
{
    fetch_add(&used, growth);
    if (!load_acquire(&is_limited))
        return;
    u64 size = PATCH_BUDGET - min((u64)PATCH_BUDGET, round_up(load_acquire(&used), PAGE));
    if (!failed(map_memory(UNUSED_BUDGET, size, PROT_NONE, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE))) {
        sys(madvise, UNUSED_BUDGET, size, MADV_DONTDUMP);
        store_release(&unused, size);
    }
}
