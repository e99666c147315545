// Holds what the kernel says of the processor.
#include "base/base.h"

u8 page_shift;
u64 capabilities[2];
