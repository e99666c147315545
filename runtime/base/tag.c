// Holds the address of the views.
#include "base/tag.h"

u64 views_start;
