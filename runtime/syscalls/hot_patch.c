// Takes out the parts of a patch that would bypass or upset a jump which the program writes over a
// function's entry. adidbg/patch/undo.py chooses the edits.
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/statfs.h>

#include "modules/patches.h"
#include "syscalls/hot_patch.h"
#include "threads/stop_world.h"

enum { PROTECTION_CHANGE = INT32_MIN };

struct rewrite {
    struct module *module;
    u64 start, end;   // link-time addresses of the bytes that may be written
    bool may_be_read; // the program may yet copy them to a trampoline
    bool dry_run;
    u32 changes, lost_sites;
};

// The kernel tries it, with the one byte that mincore gives for a page.
static bool is_writable(u8 *byte)
{
    u8 before = *(volatile u8 *)byte;
    if (failed(sys(mincore, (u64)byte & -PAGE, PAGE, byte)))
        return false;
    *byte = before;
    return true;
}

// Leaves each page as writable as it was. One that was not then has `protection`.
static void overwrite(struct rewrite *rewrite, u64 address, const void *bytes, u64 size,
                      int protection)
{
    rewrite->changes++;
    if (rewrite->dry_run)
        return;
    u8 *ends[] = {(u8 *)address, (u8 *)address + size - 1};
    u64 pages[] = {(u64)ends[0] & -PAGE, (u64)ends[1] & -PAGE};
    bool opened[2], refused = false;
    for (u32 i = 0; i < 2; i++) {
        opened[i] = !is_writable(ends[i]);
        refused |= opened[i] && failed(sys(mprotect, pages[i], PAGE, protection | PROT_WRITE));
    }
    if (!refused)
        copy_bytes((void *)address, bytes, size);
    for (u32 i = 0; i < 2; i++)
        if (opened[i])
            sys(mprotect, pages[i], PAGE, protection);
}

static bool may_be_hooked(const struct rewrite *rewrite, u64 entry)
{
    return entry + HOOK_AFTER > rewrite->start && entry < rewrite->end + HOOK_BEFORE;
}

// False if something else has been written there since.
static bool take_out(struct rewrite *rewrite, const struct edit *edit)
{
    const struct module *module = rewrite->module;
    u8 written[sizeof edit->new];
    edited_bytes(module, edit, written);
    u64 address = module->bias + edit->address;
    if (!readable(address, edit->length) || !same_bytes((void *)address, written, edit->length))
        return false;
    overwrite(rewrite, address, edit->old, edit->length, PROT_READ | PROT_EXEC);
    return true;
}

// Calls and jumps that go straight to a function's copy go to its entry instead. No check is lost.
static void remove_shortcuts(struct rewrite *rewrite)
{
    const struct module *module = rewrite->module;
    const struct patch_header *patch = patch_of(module);
    EACH_EDIT (edit, module) {
        const u8 *field = (const u8 *)module->bias + edit->address;
        if (edit->length == REL32_SIZE &&
            may_be_hooked(rewrite, (u64)edit->address + REL32_SIZE + read_rel32(edit->old)) &&
            readable((u64)field - 1, 1) && is_call_operand(field)) {
            take_out(rewrite, edit);
        }
    }
    const struct shortcut *shortcuts = (const void *)(module->patch + patch->shortcuts);
    for (u32 i = 0; i < patch->shortcut_count; i++) {
        u64 field = module->stubs + shortcuts[i].field;
        int32_t distance = module->bias + shortcuts[i].original - (field + REL32_SIZE);
        if (may_be_hooked(rewrite, shortcuts[i].original) && read_rel32((void *)field) != distance)
            overwrite(rewrite, field, &distance, sizeof distance, PROT_READ | PROT_EXEC);
    }
}

static void undo_edits(struct rewrite *rewrite)
{
    const struct module *module = rewrite->module;
    const struct undo *undos = (const void *)(module->patch + patch_of(module)->undos);
    for (const struct undo *undo = undos; undo < undos + patch_of(module)->undo_count; undo++) {
        if (undo->done || !may_be_hooked(rewrite, undo->entry) ||
            (undo->for_trampoline && !rewrite->may_be_read)) {
            continue;
        }
        const struct edit *edit = edit_at(module, undo->address);
        if (edit && take_out(rewrite, edit))
            rewrite->lost_sites += undo->sites;
        overwrite(rewrite, (u64)&undo->done, &(u16){true}, sizeof undo->done, PROT_READ);
    }
}

static void note_lost_checks(struct module *module, u32 sites)
{
    // `sites` is an estimate, and a count of none would say that the module never had a check.
    if (module->checked)
        module->checked -= min(sites, module->checked - 1);
    module->traits |= TRAIT_REWRITTEN;
}

void prepare_code_write(struct module *module, u64 start, u64 end, bool may_be_read)
{
    struct rewrite rewrite = {.module = module,
                              .start = max(start, module->start) - module->bias,
                              .end = min(end, module->end) - module->bias,
                              .may_be_read = may_be_read,
                              .dry_run = true};
    remove_shortcuts(&rewrite);
    undo_edits(&rewrite);
    if (!rewrite.changes)
        return;
    rewrite.dry_run = false;
    rewrite.lost_sites = 0;
    lock_all();
    stop_other_threads(); // none may fetch half of an instruction
    remove_shortcuts(&rewrite);
    undo_edits(&rewrite);
    resume_other_threads();

    if (rewrite.lost_sites) {
        note_lost_checks(module, rewrite.lost_sites);
        if (!muted())
            send_record(describe_module(module));
    }
    unlock_all();
}

static bool has_edits_in(const struct module *module, u64 start, u64 end)
{
    if (!load_acquire(&module->loaded) || module->status != MODULE_STATUS_PATCHED ||
        !module->patch || !patch_of(module)->edit_count) {
        return false;
    }
    const struct edit *first = edits_of(module), *last = first + patch_of(module)->edit_count - 1;
    return start < module->bias + last->address + HOOK_AFTER &&
           module->bias + first->address < end + HOOK_AFTER;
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
        if (a[2] & PROT_WRITE && a[0] % PAGE == 0)
            before_write_to(a[0], round_up(a[1], PAGE), PROTECTION_CHANGE);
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
