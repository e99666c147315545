// Has the functions of a lazy patch patched when they are needed.
#pragma once

#include "arch/arch.h"
#include "modules/modules.h"

void start_lazy_patch(struct module *module, const struct loaded_file *file);
bool is_first_call(const struct saved_registers *regs);
void on_first_call(struct saved_registers *regs);
void patch_functions_near(struct module *module, u64 start, u64 end);
void patch_all_functions(void); // before code can no longer be changed
