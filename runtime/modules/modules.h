// The ELF files in the process, their patches, and the way between stubs and the program's code.
#pragma once

#include <elf.h>
#include <ucontext.h>

#include "base/state.h"

#define RUNTIME_MODULE 1

struct loaded_file {
    const char *path;
    u64 bias;
    const Elf64_Phdr *segments;
    u32 segment_count;
    long descriptor; // or -errno
};

INLINE struct module *module_by_index(u64 index)
{
    return (struct module *)header->modules + index;
}
INLINE const struct patch_header *patch_of(const struct module *module)
{
    return (const void *)module->patch;
}
INLINE bool in_runtime(u64 pc) { return pc >= header->runtime_base && pc < header->runtime_end; }

// modules.c
struct module *add_module(const struct loaded_file *file, bool exempt);
void forget_module(struct module *module);
struct module *module_at(u64 pc);
struct module *module_with_stub(u64 pc);
struct record *describe_module(const struct module *module); // begins a MODULE record

// static_tls.c
void expect_first_libraries(char **argv, char **envp, const char *executed_path);
void make_room_for_tls(const struct loaded_file *library);
void first_libraries_loaded(void);
void start_again_without_runtime(void);

// patches.c
u32 apply_patch(struct module *module, const struct loaded_file *file); // a module status
void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes);
void unmap_patch(struct module *module);

// stub_context.c
void leave_stub(ucontext_t *context);
void return_to_stub(ucontext_t *context);
void move_to_stub(greg_t *registers);
void recover_registers(u64 registers[16], u8 shift, const u8 saved[3]);
