#pragma once

#include "base.h"

void install_string_checks(void);  // strings.c
void install_clock_checks(void);   // clocks.c
void install_extended_calls(void); // extended.c
void offer_services(void);         // observe.c
void observe_pool(void);           // observe.c
void adi_fork_hook(void);
void adi_exec_hook(void);
