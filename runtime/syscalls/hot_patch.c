// Takes out the parts of a patch that would bypass or upset a jump which the program writes over a
// function's entry. adidbg/patch/undo.py chooses the edits.
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/prctl.h>
#include <sys/statfs.h>

#include "edits/first_call.h"
#include "edits/overwrite.h"
#include "syscalls/hot_patch.h"
#include "threads/stop_world.h"

#ifndef PR_SET_MDWE
#define PR_SET_MDWE 65
#endif
#ifndef SYS_mseal
#define SYS_mseal 462
#endif

enum { PROTECTION_CHANGE = INT32_MIN };

static bool written[MAX_MODULES];

struct rewrite {
    struct module *module;
    u64 start, end;   // link-time addresses of the bytes that may be written
    bool may_be_read; // the program may yet copy them to a trampoline
    bool dry_run;
    u32 changes, lost_sites;
};

static bool may_be_hooked(const struct rewrite *rewrite, u64 entry)
{
    return entry + HOOK_AFTER > rewrite->start && entry < rewrite->end + HOOK_BEFORE;
}

// Counts the change, and says whether to make it.
static bool is_due(struct rewrite *rewrite)
{
    rewrite->changes++;
    return !rewrite->dry_run;
}

// Calls and jumps that go straight to a function's copy go to its entry instead. No check is lost.
static void remove_shortcuts(struct rewrite *rewrite, const struct patch_header *part)
{
    const struct module *module = rewrite->module;
    EACH_EDIT (edit, part) {
        const u8 *field = (const u8 *)patch_origin(module) + edit->address;
        if (edit->length == REL32_SIZE &&
            may_be_hooked(rewrite, (u64)edit->address + REL32_SIZE + read_rel32(edit->old)) &&
            readable((u64)field - 1, 1) && is_call_operand(field) && is_in_place(module, edit) &&
            is_due(rewrite)) {
            take_out(module, edit);
        }
    }
    EACH_IN (struct shortcut, shortcut, part, shortcuts, shortcut_count) {
        u64 field = module->stubs + shortcut->field;
        int32_t distance = patch_origin(module) + shortcut->original - (field + REL32_SIZE);
        if (may_be_hooked(rewrite, shortcut->original) && has_stubs(module, part) &&
            read_rel32((void *)field) != distance && is_due(rewrite)) {
            overwrite(field, &distance, sizeof distance, READ_EXECUTE);
        }
    }
}

static bool concerns(const struct rewrite *rewrite, const struct undo *undo)
{
    return may_be_hooked(rewrite, undo->entry) && (!undo->for_trampoline || rewrite->may_be_read);
}

// A private copy of a page of a lazy patch would not see the file grow, so its undos stay as they
// are, and their entries say what is done.
static void undo_edits(struct rewrite *rewrite, const struct patch_header *part)
{
    const struct module *module = rewrite->module;
    EACH_IN (struct undo, undo, part, undos, undo_count) {
        if (undo->done || !concerns(rewrite, undo))
            continue;
        const struct lazy_entry *entry = entry_at(module, undo->entry);
        const struct edit *edit = edit_at(part, undo->address);
        if ((entry && entry->undone >> undo->for_trampoline & 1) || !edit || !is_due(rewrite))
            continue;
        if (take_out(module, edit))
            rewrite->lost_sites += undo->sites;
        if (!lazy_state_of(module))
            overwrite((u64)&undo->done, &(u16){true}, sizeof undo->done, PROT_READ);
    }
}

static void make_way(struct rewrite *rewrite)
{
    const struct module *module = rewrite->module;
    for (u32 number = 0; number < part_count(module); number++) {
        remove_shortcuts(rewrite, part_of(module, number));
        undo_edits(rewrite, part_of(module, number));
    }
    struct lazy_state *lazy = lazy_state_of(module);
    for (u32 number = 0; lazy && !rewrite->dry_run && number < patch_of(module)->edit_count;
         number++)
        if (may_be_hooked(rewrite, edits_of(module)[number].address))
            lazy->entries[number].undone |= rewrite->may_be_read ? 3 : 1;
}

// Hold report_lock.
static void note_lost_checks(struct module *module, u32 sites)
{
    // `sites` is an estimate, and a count of none would say that the module never had a check.
    if (module->checked)
        module->checked -= min(sites, module->checked - 1);
    module->traits |= TRAIT_REWRITTEN;
    if (!muted())
        send_record(describe_module(module));
    send_progress(module);
}

bool may_have_written_code(const struct module *module) { return written[module->index]; }

void note_discarded_edits(struct module *module)
{
    lock(&report_lock);
    if (!(module->traits & TRAIT_REWRITTEN))
        note_lost_checks(module, 1);
    unlock(&report_lock);
}

void prepare_code_write(struct module *module, u64 start, u64 end, bool may_be_read)
{
    struct rewrite rewrite = {.module = module,
                              .start = max(start, module->start) - patch_origin(module),
                              .end = min(end, module->end) - patch_origin(module),
                              .may_be_read = may_be_read,
                              .dry_run = true};
    written[module->index] = true;
    make_way(&rewrite);
    if (!rewrite.changes)
        return;
    rewrite.dry_run = false;
    rewrite.lost_sites = 0;
    lock_all();
    stop_other_threads(); // none may fetch half of an instruction
    make_way(&rewrite);
    resume_other_threads();

    if (rewrite.lost_sites)
        note_lost_checks(module, rewrite.lost_sites);
    unlock_all();
}

static bool has_edits_in(const struct module *module, u64 start, u64 end)
{
    if (!load_acquire(&module->loaded) || module->status != MODULE_STATUS_PATCHED ||
        !module->patch || !patch_of(module)->edit_count) {
        return false;
    }
    const struct lazy_state *lazy = lazy_state_of(module);
    const struct edit *edits = edits_of(module);
    u64 first = lazy ? lazy->code_start : edits->address;
    u64 last = lazy ? lazy->code_end : edits[patch_of(module)->edit_count - 1].address;
    return start < patch_origin(module) + last + HOOK_AFTER &&
           patch_origin(module) + first < end + HOOK_AFTER;
}

// Functions that wait for an increment get it before anything else changes their pages.
static void finish_code(u64 start, u64 size)
{
    EACH_MODULE (module) {
        struct lazy_state *lazy = load_acquire(&module->loaded) ? lazy_state_of(module) : NULL;
        if (!lazy || start >= module->end || start + size <= module->start)
            continue;
        lazy->rewritten |= has_edits_in(module, start, start + size);
        patch_functions_near(module, max(start, module->start) - patch_origin(module),
                             min(start + size, module->end) - patch_origin(module));
    }
}

// /proc/self/mem ignores protections. No other file of /proc has offsets that are addresses.
static bool is_open_to_write_memory(int descriptor)
{
    struct statfs status;
    return !sys(fstatfs, descriptor, &status) && status.f_type == PROC_SUPER_MAGIC &&
           (sys(fcntl, descriptor, F_GETFL) & O_ACCMODE) != O_RDONLY;
}

// `descriptor` is that of the file which is written, or PROTECTION_CHANGE.
static void before_write_to(u64 start, u64 size, int descriptor)
{
    bool protects = descriptor == PROTECTION_CHANGE;
    if (!protects && !module_at(start))
        return;
    EACH_MODULE (module) {
        if (has_edits_in(module, start, start + size) &&
            (protects || is_open_to_write_memory(descriptor))) {
            if (!protects)
                finish_code(start, size);
            prepare_code_write(module, start, start + size, protects);
        }
    }
}

void before_code_write(const struct call *call)
{
    const u64 *a = call->argument;
    switch (call->number) {
    case SYS_mprotect:
    case SYS_pkey_mprotect:
        if ((int)a[2] != READ_EXECUTE || call->number == SYS_pkey_mprotect)
            finish_code(a[0], round_up(a[1], PAGE));
        if (a[2] & PROT_WRITE && a[0] % PAGE == 0)
            before_write_to(a[0], round_up(a[1], PAGE), PROTECTION_CHANGE);
        break;
    case SYS_mseal:
        finish_code(a[0], round_up(a[1], PAGE));
        break;
    case SYS_prctl:
        if ((int)a[0] == PR_SET_MDWE && a[1])
            patch_all_functions();
        break;
    case SYS_lseek:
        before_write_to(a[1], 1, a[0]);
        break;
    case SYS_pwrite64:
        before_write_to(a[3], a[2], a[0]);
        break;
    case SYS_pwritev:
    case SYS_pwritev2:
        before_write_to(a[3], 1, a[0]);
        break;
    }
}
