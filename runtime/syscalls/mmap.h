// The program's calls on its mappings.
#pragma once

#include "arch/arch.h"

void on_mapping_call(struct saved_registers *regs, struct call *call);
void on_shmdt(struct saved_registers *regs, const struct call *call);
void note_userfault_range(const struct call *call); // before an ioctl
