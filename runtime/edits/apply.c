// Applies the increments of a lazy patch, while other threads run.
//
// No thread is inside a function that waits for its increment, since the only way in is its entry.
// So all else is written first, and the jump at the entry is replaced last.
#include "edits/apply.h"
#include "edits/overwrite.h"
#include "threads/stop_world.h"

struct applying {
    struct module *module;
    const struct patch_header *increment;
    bool loading, stopped;
};

#define EACH_FUNCTION(each, increment)                                                             \
    EACH_IN (struct function_extent, each, increment, functions, function_count)

static bool set_writable(u64 start, u64 end, bool writable)
{
    int protection = READ_EXECUTE | (writable ? PROT_WRITE : 0);
    return start == end || !sys(mprotect, start & -PAGE, end - (start & -PAGE), protection);
}

static void stop_threads(struct applying *applying)
{
    if (applying->loading || applying->stopped)
        return;
    applying->stopped = true;
    lock(&heap_lock);
    stop_other_threads();
}

// The stub offset that the code at this address jumps to, if that is in a function's copy.
static u32 copy_at(const struct module *module, const u8 *code, u64 address)
{
    u64 offset = address + ENTRY_SIZE + read_rel32(code + 1) - module->stubs;
    const struct patch_header *patch = patch_of(module);
    return is_jump((u64)code) && offset >= patch->stubs_size && offset < patch->cold ? offset : 0;
}

// A branch to a jump might as well go where that leads. `field` is its rel32.
static void shorten(const struct module *module, u8 *field, u64 target)
{
    u32 copy = copy_at(module, (const u8 *)target, target);
    if (copy)
        write_rel32(field, module->stubs + copy - ((u64)field + REL32_SIZE));
}

// The calls lie well past their functions' entries.
static void add_shortcuts(const struct module *module, const struct patch_header *increment)
{
    if (lazy_state_of(module)->rewritten)
        return;
    EACH_EDIT (edit, increment) {
        u8 *field = (u8 *)module->bias + edit->address;
        if (is_deferred_call(edit) && same_bytes(field, edit->old, REL32_SIZE))
            shorten(module, field, (u64)field + REL32_SIZE + read_rel32(field));
    }
    EACH_IN (struct shortcut, shortcut, increment, shortcuts, shortcut_count)
        shorten(module, (u8 *)module->stubs + shortcut->field, module->bias + shortcut->original);
}

static void copy_stubs(const struct module *module, const struct patch_header *increment)
{
    const u8 *code = TABLE_OF(increment, stubs);
    copy_bytes((u8 *)module->stubs + increment->hot_at, code, increment->cold);
    copy_bytes((u8 *)module->stubs + increment->cold_at, code + increment->cold,
               increment->stubs_size - increment->cold);
    slide_stubs(module, increment);
}

// Those of an edit that lie under the jump at an entry go to `entry->bytes` for now.
static void write_edits(const struct applying *applying, bool with_edits)
{
    const struct module *module = applying->module;
    const struct edit *edit = TABLE_OF(applying->increment, edits);
    const struct edit *end = edit + (with_edits ? applying->increment->edit_count : 0);
    EACH_FUNCTION (function, applying->increment) {
        struct lazy_entry *entry = entry_at(module, function->start);
        u8 *code = (u8 *)module->bias + function->start, bytes[sizeof edit->new];
        if (entry)
            copy_bytes(entry->bytes, edit_at(patch_of(module), function->start)->old, ENTRY_SIZE);
        for (; edit < end && edit->address < function->end; edit++) {
            edited_bytes(module, edit, bytes);
            for (u32 i = 0, at = edit->address - function->start; i < edit->length; i++, at++)
                (entry && at < ENTRY_SIZE ? entry->bytes : code)[at] = bytes[i];
        }
        if (entry) {
            entry->absent = with_edits ? 0 : ~0U;
            entry->copy = copy_at(module, entry->bytes, (u64)code);
            store_release(&entry->increment, (u64)applying->increment - module->patch);
        }
    }
}

// A debugger's breakpoints may be there, for one.
static bool code_is_original(const struct module *module, const struct patch_header *increment)
{
    const struct edit *edit = TABLE_OF(increment, edits), *end = edit + increment->edit_count;
    EACH_FUNCTION (function, increment) {
        u32 covered = entry_at(module, function->start) ? ENTRY_SIZE : 0;
        const u8 *code = (const u8 *)module->bias + function->start;
        for (; edit < end && edit->address < function->end; edit++)
            for (u32 i = 0, at = edit->address - function->start; i < edit->length; i++, at++)
                if (at >= covered && code[at] != edit->old[i])
                    return false;
    }
    return true;
}

// The entry of a function if it has the lazy patch's jump, or else NULL.
static u8 *waiting_entry(const struct module *module, const struct function_extent *function)
{
    const struct edit *jump = edit_at(patch_of(module), function->start);
    return jump && is_in_place(module, jump) ? (u8 *)module->bias + function->start : NULL;
}

// Another thread may be at an entry, and must fetch either the jump or all of what replaces it. And
// once it is in one function, it may go to any of another's first bytes that are not a new jump.
static bool hold_entries(struct applying *applying)
{
    bool any = false;
    EACH_FUNCTION (function, applying->increment) {
        u8 *code = waiting_entry(applying->module, function);
        if (!code)
            continue;
        const u8 *bytes = entry_at(applying->module, function->start)->bytes;
        if (changes_one_word(code, bytes, ENTRY_SIZE) &&
            (applying->increment->function_count == 1 || is_jump((u64)bytes))) {
            continue;
        }
        if (!can_hold_threads_at(code) && state_has(STATE_THREADED))
            stop_threads(applying);
        hold_threads_at(code);
        any = true;
    }
    return any;
}

static void replace_jumps(struct applying *applying)
{
    const struct module *module = applying->module;
    if (hold_entries(applying)) {
        synchronize_threads();
        EACH_FUNCTION (function, applying->increment) {
            const struct lazy_entry *entry = entry_at(module, function->start);
            u8 *code = (u8 *)module->bias + function->start;
            if (entry && holds_threads(code))
                copy_bytes(code + HOLD_SIZE, entry->bytes + HOLD_SIZE, ENTRY_SIZE - HOLD_SIZE);
        }
        synchronize_threads();
    }
    EACH_FUNCTION (function, applying->increment) {
        const struct lazy_entry *entry = entry_at(module, function->start);
        u8 *code = (u8 *)module->bias + function->start;
        if (entry && holds_threads(code))
            release_threads_at(code, entry->bytes);
        else if (waiting_entry(module, function))
            store_changed_word(code, entry->bytes, ENTRY_SIZE);
    }
}

static void open_entries(struct applying *applying, bool writable)
{
    const struct module *module = applying->module;
    if (writable && !applying->loading) {
        replace_jumps(applying);
        return;
    }
    EACH_FUNCTION (function, applying->increment) {
        const struct edit *jump = edit_at(patch_of(module), function->start);
        if (jump && applying->loading) {
            copy_bytes((u8 *)module->bias + function->start,
                       entry_at(module, function->start)->bytes, ENTRY_SIZE);
        } else if (jump) {
            stop_threads(applying);
            take_out(module, jump);
        }
    }
}

// A page that has a waiting function is as the loader left it: see hot_patch.c.
static bool set_functions_writable(const struct applying *applying, bool writable)
{
    bool done = true;
    u64 bias = applying->module->bias;
    EACH_FUNCTION (function, applying->increment)
        done &= applying->loading ||
                set_writable(bias + function->start, bias + function->end, writable);
    return done;
}

static void count_sites(struct module *module, const struct patch_header *increment, bool applied)
{
    struct lazy_state *lazy = lazy_state_of(module);
    u32 estimate = lazy->pending - increment->pending;
    lazy->pending = increment->pending;
    module->sites += increment->sites - estimate;
    module->checked += applied ? increment->checked : 0;
    module->checked -= min(module->checked, estimate + increment->retracted_sites);
    module->traits |= increment->retracted_sites ? TRAIT_RETRACTED : 0;
    module->traits |= applied || !increment->checked ? 0 : TRAIT_NOT_APPLIED;
}

static void apply(struct applying *applying)
{
    struct module *module = applying->module;
    const struct patch_header *increment = applying->increment;
    struct lazy_state *lazy = lazy_state_of(module);
    EACH_IN (struct edit, edit, increment, retractions, retraction_count) {
        stop_threads(applying);
        take_out(module, edit);
    }
    bool writable = set_functions_writable(applying, true);
    bool applied = !lazy->no_stubs_from && writable && code_is_original(module, increment);
    if (!lazy->no_stubs_from)
        copy_stubs(module, increment);
    lazy->increments[lazy->count] = lazy->end;
    store_release(&lazy->count, lazy->count + 1);
    lazy->end += increment->file_size;
    write_edits(applying, applied);
    if (applied && !applying->loading)
        add_shortcuts(module, increment);
    open_entries(applying, writable);
    set_functions_writable(applying, false);
    count_sites(module, increment, applied);
}

static bool set_stubs_writable(const struct module *module, const struct patch_header *first,
                               const struct patch_header *last, bool writable)
{
    u64 hot = module->stubs + first->hot_at, hot_end = module->stubs + last->hot_at + last->cold;
    u64 cold = module->stubs + first->cold_at;
    u64 cold_end = module->stubs + last->cold_at + last->stubs_size - last->cold;
    bool done = set_writable(hot, hot_end, writable);
    done &= set_writable(cold, cold_end, writable);
    if (done && writable && first != last) { // one call is cheaper than a fault for each page
        sys(madvise, hot & -PAGE, hot_end - (hot & -PAGE), MADV_POPULATE_WRITE);
        sys(madvise, cold & -PAGE, cold_end - (cold & -PAGE), MADV_POPULATE_WRITE);
    }
    return done;
}

static const struct patch_header *after(const struct patch_header *increment)
{
    return (const void *)((const u8 *)increment + increment->file_size);
}

void apply_increments(struct module *module, bool loading)
{
    struct lazy_state *lazy = lazy_state_of(module);
    const struct patch_header *first = (const void *)(module->patch + lazy->end), *last = first;
    const struct patch_header *end =
        (const void *)(module->patch + increments_end(patch_of(module)));
    if (first >= end || module->traits & TRAIT_ABANDONED)
        return;
    while (after(last) < end)
        last = after(last);
    u32 unchecked = module->sites - module->checked;

    if (!lazy->no_stubs_from && !set_stubs_writable(module, first, last, true))
        lazy->no_stubs_from = first->hot_at;
    struct applying applying = {.module = module, .loading = loading};
    for (applying.increment = first; applying.increment < end;
         applying.increment = after(applying.increment)) {
        apply(&applying);
    }
    // Only now can a call go to a function that was patched after its caller.
    for (u32 part = 1; loading && !lazy->no_stubs_from && part <= lazy->count; part++)
        add_shortcuts(module, part_of(module, part));
    set_stubs_writable(module, first, last, false);
    if (applying.stopped) {
        resume_other_threads();
        unlock(&heap_lock);
    }
    // A process that is killed sends no last record.
    if (!loading &&
        (module->sites - module->checked != unchecked || lazy->count >= 2 * lazy->reported_count)) {
        send_progress(module);
    }
}
