// Tells a debugger of the blocks that it has asked about.
#pragma once

#include "base/base.h"

struct pool_event {
    u64 address, serial, size;
};

void offer_services(void);
struct pool_event pool_event_of(u64 address);
void observe_pool(struct pool_event freed, struct pool_event made);
