// Finds and maps a module's patch.
#pragma once

#include "modules/modules.h"

// Sets `module->patch`, and gives a descriptor or -errno. `identity` gets that of the module's
// file.
long map_patch_file(struct module *module, const struct loaded_file *file, bool may_be_lazy,
                    char *identity);
u64 mapped_size(const struct patch_header *patch);
void unmap_patch_file(struct module *module);
