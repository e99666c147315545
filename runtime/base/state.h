// The runtime's settings, and the memory behind the state header.
#pragma once

#include "base/system.h"
#include "base/tag.h"

extern struct header *header;
#define STATE ((u64)header)
#define UNITS (STATE + UNITS_AT)
#define SPANS (STATE + SPANS_AT)
#define STACKS (STATE + STACKS_AT)
#define SPOOL (STATE + SPOOL_AT)
#define QUEUE (STATE + QUEUE_AT)
#define SERVICES (STATE + SERVICES_AT)
#define CHECK_TABLE (STATE + CHECK_TABLE_AT)
#define SHADOW (STATE + SHADOW_AT)
#define POOL_BLOCKS (STATE + POOL_BLOCKS_AT)
#define POOL_OWNERS (STATE + POOL_OWNERS_AT)
#define interceptors ((u64 *)(STATE + DISPATCH_AT))

#define SPAN_STRIDE 128
#define MAX_SPANS (HEAP_LIMIT / UNIT)
#define MAX_MODULES (1UL << (64 - FRAME_MODULE_SHIFT))
#define MAX_ERRORS 10000

#define heap_layout (*(struct layout_record *)(STATE + LAYOUT_OFFSET))
extern struct settings settings;
extern const char *run_directory, *cache_prefix, *only_programs, *skipped_programs;
extern struct arena span_arena, stack_arena, module_arena, journal_arena, record_arena, spare_arena;

bool read_settings(char **environment);
long reserve_state(void); // 0 or -errno, which is EALREADY if another copy of the runtime has
void renew_identity(void);
void turn_checks_on(void);
void turn_checks_off(void);
void set_state_flag(u32 flag);

// The compiler drops what depends on a flag that this architecture never sets.
#define POSSIBLE_STATES                                                                            \
    ~((HAS_GUARD_ENGINE ? 0 : STATE_GUARD) | (HAS_MTE_ENGINE ? 0 : STATE_MTE) |                    \
      (HAS_CHECK_TABLE ? 0 : STATE_NOACCESS_OUTSIDE))
INLINE bool state_has(u32 flag) { return header->flags & flag & POSSIBLE_STATES; }
// A program that has started without them would be confused by answers, and we by half its
// requests.
INLINE bool reads_annotations(void)
{
    return !(settings.options & (OPTION_NO_ANNOTATIONS | OPTION_ATTACHED));
}
// False in the child of a vfork, which shares its parent's state.
INLINE bool owns_state(void) { return sys(getpid) == header->pid; }
// Whether this process's status is the run's.
INLINE bool is_launched(void)
{
    return settings.launched_pid && settings.launched_pid == sys(getpid);
}
// Under --no-children, a forked child keeps the tagged heap but reports nothing.
INLINE bool muted(void) { return settings.only_pid && settings.only_pid != header->pid; }
