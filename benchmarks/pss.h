// The process's own Pss, in KiB: a page that is mapped at many addresses counts once.
#pragma once

#include <stdio.h>

static long pss(void)
{
    char line[256];
    long kib = 0;
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    while (fgets(line, sizeof line, file))
        sscanf(line, "Pss: %ld", &kib);
    fclose(file);
    return kib;
}
