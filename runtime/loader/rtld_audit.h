// How the runtime starts.
#pragma once

#include <elf.h>

#include "base/base.h"

struct process {
    const char *first_argument, *executed;
    const Elf64_Phdr *segments;
    u64 segment_count, loader, vdso;
};
extern struct process process;
extern bool started;

void start_runtime(int argc, char **argv, char **environment);
