// The runtime's settings, and the memory behind the state header.
#pragma once

#include "base/system.h"
#include "base/tag.h"

static struct header *const header = (struct header *)STATE;
static struct dispatch_table *const dispatch = (struct dispatch_table *)DISPATCH;
#define interceptors ((u64 *)(dispatch + 1))

#define SPAN_STRIDE 128
#define MAX_SPANS (HEAP_LIMIT / UNIT)
#define MAX_MODULES (1UL << (64 - FRAME_MODULE_SHIFT))
#define MAX_ERRORS 10000

extern const struct layout_record heap_layout;
extern struct settings settings;
extern const char *run_directory, *cache_prefix, *only_programs;
extern struct arena span_arena, stack_arena, module_arena, journal_arena, record_arena, spare_arena;

bool read_settings(char **environment);
long reserve_state(void); // 0 or -errno
void renew_identity(void);
void turn_checks_off(void);
void set_state_flag(u32 flag);

INLINE bool state_has(u32 flag) { return header->flags & flag; }
// False in the child of a vfork, which shares its parent's state.
INLINE bool owns_state(void) { return sys(getpid) == header->pid; }
// Under --no-children, a forked child keeps the tagged heap but reports nothing.
INLINE bool muted(void) { return settings.only_pid && settings.only_pid != header->pid; }
