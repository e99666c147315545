// Threads that are held for a request.
#pragma once

#include "base/base.h"

void move_out_of_edits(struct held_thread *held);
