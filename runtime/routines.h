#pragma once

#include "base.h"

void install_string_checks(void);  // strings.c
void install_extended_calls(void); // extended.c
