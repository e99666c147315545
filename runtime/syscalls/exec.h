// Keeps checking across an exec.
#pragma once

#include "arch/arch.h"

void remember_environment(char **environment, const char *runtime_path);
long on_exec(const struct saved_registers *regs, struct call *call); // NULL if the call is ours
void before_sharing_memory(bool parent_waits); // with a child that is no thread
