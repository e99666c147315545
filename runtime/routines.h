#pragma once

#include "base.h"

void install_string_checks(void);  // strings.c
void install_clock_checks(void);   // clocks.c
void install_dlfcn_checks(void);   // dlfcn.c
void install_extended_calls(void); // extended.c
void offer_services(void);         // observe.c
void adi_fork_hook(void);
void adi_exec_hook(void);

// observe.c
struct pool_news {
    u64 address, serial, size;
};
struct pool_news pool_news_of(u64 address);
void observe_pool(struct pool_news freed, struct pool_news made);
