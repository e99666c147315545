// Applies and removes a module's patch.
#pragma once

#include "modules/stub_places.h"

u32 apply_patch(struct module *module, const struct loaded_file *file); // a module status
void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes);
const char *note_of(const struct module *module); // what its patch leaves unchecked
void unmap_patch(struct module *module);
bool protect_code(const struct loaded_file *file, bool writable);
void slide_stubs(const struct module *module, const struct patch_header *part);

INLINE const struct edit *edits_of(const struct module *module)
{
    return TABLE_OF(patch_of(module), edits);
}

// A call in an increment, which the runtime may send to the callee's copy.
INLINE bool is_deferred_call(const struct edit *edit)
{
    return edit->length == sizeof(int32_t) && !edit->to_stubs;
}

// How far the stubs are from the address that they were linked for.
INLINE long stub_slide(const struct module *module)
{
    return module->stubs - (module->bias + patch_of(module)->stubs_address);
}
