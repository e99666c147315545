// All that the processor decides. A port adds a directory that defines the same names.
#pragma once

#ifdef __aarch64__
#include "arch/aarch64/cpu.h"
#include "arch/aarch64/instructions.h"
#else
#include "arch/x86_64/cpu.h"
#include "arch/x86_64/instructions.h"
#endif
