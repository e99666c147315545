// Reads the dynamic section of a module that the loader has mapped.
#pragma once

#include <elf.h>

#include "base/base.h"

INLINE u64 dynamic_value(const Elf64_Dyn *entry, long tag)
{
    while (entry->d_tag != DT_NULL && entry->d_tag != tag)
        entry++;
    return entry->d_tag == tag ? entry->d_un.d_val : 0;
}

// The loader has added the bias already, unless the section is read-only.
INLINE void *dynamic_table(const Elf64_Dyn *entries, long tag, u64 bias)
{
    u64 address = dynamic_value(entries, tag);
    return (void *)(address < bias ? address + bias : address);
}
