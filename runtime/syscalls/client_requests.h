// Answers Valgrind's client requests.
#pragma once

#include "arch/arch.h"

void on_client_request(struct saved_registers *regs);
// Memory that is mapped, unmapped or made accessible loses its marks.
void unmark_changed_memory(const struct call *call);
