// Applies and removes a module's patch.
#pragma once

#include "modules/modules.h"

u32 apply_patch(struct module *module, const struct loaded_file *file); // a module status
void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes);
void unmap_patch(struct module *module);
const struct edit *edit_at(const struct module *module, u64 link_time_address); // NULL if none

INLINE const struct edit *edits_of(const struct module *module)
{
    return (const void *)(module->patch + patch_of(module)->edits);
}

#define EACH_EDIT(each, module)                                                                    \
    for (const struct edit *each = edits_of(module);                                               \
         each < edits_of(module) + patch_of(module)->edit_count; each++)

// How far the stubs are from the address that they were linked for.
INLINE long stub_slide(const struct module *module)
{
    return module->stubs - (module->bias + patch_of(module)->stubs_address);
}
