// Blocks of custom allocators, and blocks under protection.
#pragma once

#include "base/proc_maps.h"
#include "heap/shadow.h"
#include "syscalls/dispatch.h"

// What is known of a granule that has pools. It is made on first use, and stays.
struct region_state {
    u32 lines[REGION / LINE]; // see pools.c
    u8 pages[REGION / PAGE];  // see remap.c
    u64 offset;
    u64 address;         // the ordinary addresses that it stands for, if `is_region`
    u64 store, snapshot; // shared memory behind its adopted pages
    bool outside_heap;   // otherwise its pools lie in blocks from malloc
};

#define NOWHERE (-1UL)

// remap.c: lets every view reach a pool's pages
extern struct region_state *region_states[HEAP_LIMIT / REGION];
INLINE struct region_state *region_at(u64 offset)
{
    return offset < HEAP_LIMIT ? load_acquire(&region_states[offset / REGION]) : NULL;
}
u64 pool_offset(u64 address);                            // NOWHERE if no offset stands for it
u64 prepare_range(u64 address, u64 size, u32 *untagged); // takes the locks; its offset, or NOWHERE
bool shared_with_others(u64 offset);
void unmap_views(u64 offset, u64 size); // under heap_lock; the contents go
void pool_memory_gone(u64 address, u64 size);
bool on_pool_mapping(struct saved_registers *regs,
                     struct call *call); // true if it has made the call
bool take_pool_snapshot(void);
void enter_pool_snapshot(void);
void drop_pool_snapshot(void);

// window.c: under heap_lock
u32 find_mapping(u64 address, struct mapping *found); // 0, or why a pool there cannot be stamped
void narrow_window(struct mapping *window, u64 page);

// pools.c
u64 mark_block(u64 address, u64 size, int version, u32 stack);     // a negative version means any
bool mark_free(u64 address, u64 size, u32 stack);                  // false if it is a bad free
void end_blocks(u64 offset, u64 size, u32 stack);                  // under heap_lock
const struct pool_block *pool_block_at(u64 offset);                // the newest, live or not
const struct pool_block *live_pool_block(u64 offset, u32 version); // version 0 means innermost
bool pool_block_lives(const struct pool_block *block);
bool is_pool_line(u64 offset);
u64 first_bad_in_line(u64 offset, u64 end, u32 version); // an offset; `end` if there is none
void update_pool_shadow(u64 offset, u64 size);

INLINE const struct pool_block *pool_blocks(void) { return (const void *)header->pool_blocks; }

// The newest block from malloc in the slot that has this offset; all zero if there is none.
INLINE struct slot malloc_block_at(u64 offset, u64 *start)
{
    struct slot_ref slot = slot_at(offset);
    *start = slot.span ? slot_offset(slot.span, slot.index) : 0;
    return slot.span ? *slot_record(slot.span, slot.index) : (struct slot){0};
}

// protect.c
u64 protect_block(u64 address, u32 protection);
u64 unprotect_block(u64 address);
u32 protection_of(u64 address); // of the live block from malloc that starts here, or 0
void renew_protection(u64 address, u32 protection); // after a realloc, which gave this address
struct protected *protection_at(u64 offset);        // NULL if no live block there has any
u64 first_protected_byte(u64 address, u64 size, u32 operation);       // 0 if there is none
struct protected *protection_in_the_way(const struct access *access); // if that is its only fault
void protection_violated(const struct access *access);

INLINE u64 first_forbidden_byte(u64 address, u64 size, u32 operation)
{
    u64 bad = first_bad_byte(address, size);
    return bad || likely(!header->protections) ? bad
                                               : first_protected_byte(address, size, operation);
}

// adi_api.c
void answer_probe(struct saved_registers *regs, const struct call *call);
