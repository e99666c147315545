// All that the processor decides. A port adds a directory that defines the same names.
#pragma once

#include "arch/x86_64/cpu.h"
#include "arch/x86_64/instructions.h"
