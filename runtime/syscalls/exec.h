// Keeps checking across an exec.
#pragma once

#include "arch/arch.h"

void remember_environment(char **environment, const char *runtime_path);
long on_exec(struct call *call);
void before_sharing_memory(bool parent_waits); // with a child that is no thread
