// A discarded page of code would come back from the file without its edits. To the program it has
// the same content either way, so the call is made for the other pages alone.
#include "syscalls/discards.h"
#include "modules/increments.h"
#include "syscalls/hot_patch.h"
#include "unwind/site.h"

#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24
#endif

struct pages {
    u64 start, end;
};

static struct pages edited_pages(const struct module *module)
{
    u64 start = -1UL, end = 0;
    for (u32 number = 0; number < part_count(module); number++) {
        const struct patch_header *part = part_of(module, number);
        const struct edit *edits = TABLE_OF(part, edits);
        if (part->edit_count) {
            const struct edit *last = edits + part->edit_count - 1;
            start = min(start, patch_origin(module) + edits->address);
            end = max(end, patch_origin(module) + last->address + last->length);
        }
    }
    return (struct pages){start & -PAGE, round_up(end, PAGE)};
}

// The first to keep among these, or none at their end.
static struct pages next_kept(u64 start, u64 end)
{
    struct pages next = {end, end};
    EACH_MODULE (module) {
        if (!load_acquire(&module->loaded) || module->status != MODULE_STATUS_PATCHED ||
            !module->patch || end <= module->start || start >= module->end) {
            continue;
        }
        struct pages edited = edited_pages(module);
        if (edited.end <= start || edited.start >= next.start)
            continue;
        if (HAS_LAZY_PATCHES && may_have_written_code(module)) // and so may want the file's back
            note_discarded_edits(module);
        else
            next = edited;
    }
    return next;
}

void on_discard(struct saved_registers *regs, const struct call *call)
{
    u64 start = call->argument[0], end = start + call->argument[1];
    int advice = call->argument[2];
    if ((advice != MADV_DONTNEED && advice != MADV_DONTNEED_LOCKED) || start % PAGE ||
        end <= start || next_kept(start, end).start == end) {
        return;
    }
    long failure = 0;
    while (start < end) {
        struct pages kept = next_kept(start, end);
        u64 size = max(kept.start, start) - start;
        failure = perform(&(struct call){SYS_madvise, {start, size, advice}}) ?: failure;
        start = kept.end;
    }
    skip_system_call(regs, failure);
}
