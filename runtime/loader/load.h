// Adds modules as they are loaded, and forgets them when they go.
#pragma once

#include "modules/modules.h"

struct loaded_file file_in_memory(const char *path, const Elf64_Ehdr *head);
const char *absolute_path(long descriptor, const char *name);
void forget_unmapped_modules(void);

struct module *add_module(const struct loaded_file *file, bool exempt);
void forget_module(struct module *module);
