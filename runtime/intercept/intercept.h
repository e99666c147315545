#pragma once

#include "base/base.h"

void install_string_checks(void);  // strings.c
void install_clock_checks(void);   // vdso.c
void install_dlfcn_checks(void);   // dlfcn.c
void install_extended_calls(void); // malloc_extras.c

void install_allocator(void);
