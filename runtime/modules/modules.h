// The ELF files that are loaded in the process.
#pragma once

#include <elf.h>

#include "base/state.h"

#define RUNTIME_MODULE 1

struct loaded_file {
    const char *path;
    u64 bias;
    const Elf64_Phdr *segments;
    u32 segment_count;
    long descriptor; // or -errno
};

#define EACH_SEGMENT(each, file)                                                                   \
    for (const Elf64_Phdr *each = (file)->segments;                                                \
         each < (file)->segments + (file)->segment_count; each++)
#define EACH_MODULE(each)                                                                          \
    for (struct module *each = module_by_index(1);                                                 \
         each < module_by_index(load_acquire(&header->module_count)); each++)

INLINE struct module *module_by_index(u64 index)
{
    return (struct module *)header->modules + index;
}
INLINE const struct patch_header *patch_of(const struct module *module)
{
    return (const void *)module->patch;
}
INLINE bool in_runtime(u64 pc) { return pc >= header->runtime_base && pc < header->runtime_end; }

struct module *module_at(u64 pc);
struct module *module_with_stub(u64 pc);
struct record *describe_module(const struct module *module); // begins a MODULE record

// Where the addresses in its patch count from: the bias, unless it is linked above 4 GiB.
INLINE u64 patch_origin(const struct module *module)
{
    return module->bias + ((module->start - module->bias) & -PATCH_ADDRESSES);
}
