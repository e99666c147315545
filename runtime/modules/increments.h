// How much of a lazy patch this process has applied. abi/patch.py has the format.
#pragma once

#include "modules/modules.h"

#define ENTRY_SIZE sizeof((struct edit *)0)->new

// Of a function that has, or had, the lazy patch's jump at its entry.
struct lazy_entry {
    u32 increment;        // its offset in the file, or 0 while the function waits for one
    u32 copy;             // the stub offset that its first instruction was made to jump to, or 0
    u32 absent;           // a bit for each of the first offsets: its edit is not meant to be there
    u8 bytes[ENTRY_SIZE]; // what takes the jump's place
    u8 undone;            // a bit for each kind of Undo
};

struct lazy_state {
    u32 end;   // the offset in the file of the next increment
    u32 count; // of increments applied
    u32 *increments;
    u32 pending, reported_count;
    u32 code_start, code_end; // link-time bounds of the functions
    u32 no_stubs_from;        // a stub offset, if the system has refused memory for those
    bool rewritten;           // the program may have written over entries
    char identity[sizeof((struct queue_slot *)0)->identity];
    u32 capacity;
    struct lazy_entry entries[]; // one for each of the patch's edits
};

#define TABLE_OF(patch, name) ((const void *)((const u8 *)(patch) + (patch)->name))
#define EACH_IN(type, each, patch, table, count)                                                   \
    for (const type *each = TABLE_OF(patch, table);                                                \
         each < (const type *)TABLE_OF(patch, table) + (patch)->count; each++)
#define EACH_EDIT(each, patch) EACH_IN (struct edit, each, patch, edits, edit_count)

struct lazy_state *lazy_state_of(const struct module *module); // NULL unless it is lazy
bool start_lazy_state(struct module *module, const char *identity);
u64 increments_end(const struct patch_header *patch); // in the file, which may grow

// A patch's parts are the patch itself, and then the increments that have been applied.
u32 part_count(const struct module *module);
const struct patch_header *part_of(const struct module *module, u32 number);
const struct patch_header *part_with_stub(const struct module *module, u64 offset);
const struct patch_header *part_with_code(const struct module *module, u64 link_time_address);

bool has_stubs(const struct module *module, const struct patch_header *part);

u32 edits_up_to(const struct patch_header *part, u64 link_time_address);            // how many
const struct edit *edit_at(const struct patch_header *part, u64 link_time_address); // or NULL
struct lazy_entry *entry_at(const struct module *module, u64 link_time_address);    // likewise

void send_progress(const struct module *module); // hold report_lock
void send_last_progress(void);
