// Finds addresses for a module's stubs, within a branch's reach of its code.
#pragma once

#include "modules/increments.h"

extern u64 first_stack_top; // 0 if unknown; stubs stay out of the way of that stack

// Reserves them, and sets the module's `stubs` and `stubs_size`.
bool place_stubs(struct module *module);
void free_stub_places(struct module *module);

// The stub offset of the part above the module, or 0. See adidbg/abi/aarch64.py.
INLINE u64 upper_part_at(const struct patch_header *patch)
{
    return HAS_TWO_PARTS ? patch->cold_at : 0;
}

// Whether the patch has such a part, and there was no room for it.
INLINE bool lacks_upper_part(const struct module *module)
{
    return module->stubs_size && module->stubs_size < upper_part_at(patch_of(module));
}

// The addresses that the stubs take, without those between their parts.
INLINE u64 stubs_extent(const struct module *module)
{
    if (!module->stubs_size || lacks_upper_part(module) || !upper_part_at(patch_of(module)))
        return module->stubs_size;
    return module->stubs_size - (patch_of(module)->cold_at - patch_of(module)->cold);
}
