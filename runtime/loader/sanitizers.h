// Recognises a program with a sanitizer that needs the heap and the address space for itself.
#pragma once

#include <elf.h>

#include "base/base.h"

bool has_sanitizer(const Elf64_Phdr *segments, u32 count, char **environment);
