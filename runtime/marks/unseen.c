// Keeps track of whether anything may write to the heap without clearing marks.
#include "marks/unseen.h"
#include "modules/modules.h"
#include "unwind/stacks.h"

#define SITES_FOR_EACH_WITHOUT_ROOM 1000

static u32 first_kind;
static u64 changed_stacks[256]; // a bit for each allocation stack, hashed

void note_unseen_writer(u32 kind)
{
    if (!first_kind)
        first_kind = kind;
}

INLINE u32 stack_bit(const struct holder *holder)
{
    return (scramble(SLOT_ALLOCATED(holder->record)) >> 32) % (64 * COUNT_OF(changed_stacks));
}

void note_changed_bytes(const struct holder *holder)
{
    fetch_or(&changed_stacks[stack_bit(holder) / 64], 1UL << stack_bit(holder) % 64);
}

// A lazy patch counts only the functions that have run. A whole one of any size has a few sites
// with no room for a jump, and the C library's own saves of registers, which go to the stack.
static bool has_unchecked_code(const struct module *module)
{
    if (module->status != MODULE_STATUS_PATCHED)
        return module->status != MODULE_STATUS_EXEMPT;
    if (module->traits & (TRAIT_SKIPPED | TRAIT_REWRITTEN | TRAIT_ABANDONED))
        return true;
    u32 allowed = module->traits & TRAIT_LAZY ? 0 : module->sites / SITES_FOR_EACH_WITHOUT_ROOM;
    return !(module->traits & TRAIT_LIBC) && module->sites - module->checked > allowed;
}

u32 unseen_writer(const struct holder *holder)
{
    EACH_MODULE (module)
        if (has_unchecked_code(module))
            note_unseen_writer(UNSEEN_UNCHECKED_CODE);
    bool changed = changed_stacks[stack_bit(holder) / 64] >> stack_bit(holder) % 64 & 1;
    return first_kind ?: changed ? UNSEEN_CHANGED_BYTES : 0;
}

// The dynamic loader has no checks. It fills in its own blocks, such as thread-local storage.
bool is_loaders_block(const struct holder *holder)
{
    const struct stack_header *stack = stack_at(SLOT_ALLOCATED(holder->record));
    if (stack->thread)
        stack = stack_at(stack_words(stack)[0]);
    u64 module = stack->count ? stack_words(stack)[0] >> FRAME_MODULE_SHIFT : 0;
    return module && module_by_index(module)->status == MODULE_STATUS_EXEMPT;
}
