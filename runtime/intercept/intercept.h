#pragma once

#include "base/base.h"

void install_string_checks(void);  // strings.c
void install_clock_checks(void);   // vdso.c
void install_dlfcn_checks(void);   // dlfcn.c
void install_extended_calls(void); // malloc_extras.c
void offer_services(void);         // alloc_events.c
void adi_fork_hook(void);
void adi_exec_hook(void);

// alloc_events.c
struct pool_event {
    u64 address, serial, size;
};
struct pool_event pool_event_of(u64 address);
void observe_pool(struct pool_event freed, struct pool_event made);
