// The runtime in a process that adidbg put it into: a static program, or one that was running.
#pragma once

#include "modules/modules.h"

static struct inject_request *const request = (struct inject_request *)INJECT_REQUEST;

// rtld_audit.c
struct process {
    const char *first_argument, *executed;
    const Elf64_Phdr *segments;
    u64 segment_count, loader, vdso;
};
extern struct process process;
extern bool started;
void start_runtime(int argc, char **argv, char **environment);
struct loaded_file file_in_memory(const char *path, const Elf64_Ehdr *head);
const char *absolute_path(long descriptor, const char *name);
void forget_unmapped_modules(void);

// link_map.c
void install_object_finder(void);
void discover_modules(void);
bool newly_patched(const struct module *module); // by the last discovery

// detach.c
void detach_runtime(void);
void attach_runtime(void);

// request.c
EXPORTED long adi_carry_out(void);

// rebind.c
void rebind_string_functions(void);

// held_threads.c
void move_out_of_edits(struct held_thread *held);
