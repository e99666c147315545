// Applies and removes a module's patch.
#pragma once

#include "modules/modules.h"

u32 apply_patch(struct module *module, const struct loaded_file *file); // a module status
void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes);
void unmap_patch(struct module *module);
