// Gets a function's increment when it is first called, and gives up the module if there is none.
#include "edits/first_call.h"
#include "arch/arch.h"
#include "edits/apply.h"
#include "edits/overwrite.h"
#include "journal/queue.h"
#include "threads/stop_world.h"

#define HOOK_REACH (HOOK_BEFORE + HOOK_AFTER)

static bool any_waits(const struct lazy_state *lazy, u32 first, u32 last)
{
    for (u32 number = first; number <= last; number++)
        if (!load_acquire(&lazy->entries[number].increment))
            return true;
    return false;
}

// Code that has not been decoded may jump into the middle of any function, so the patched ones go
// back to their original code too. Those of the first increment stay, since the heap needs them.
// So do all while other threads run, since one could meet a function that is half put back.
static void abandon(struct module *module)
{
    struct lazy_state *lazy = lazy_state_of(module);
    if (module->traits & TRAIT_ABANDONED)
        return;
    module->traits |= TRAIT_ABANDONED;
    module->checked = lazy->pending = 0;
    lock(&heap_lock);
    bool stopped = stop_other_threads();
    for (u32 part = lazy->count; stopped && part > 1; part--)
        EACH_EDIT (edit, part_of(module, part))
            take_out(module, edit);
    for (u32 number = 0; number < patch_of(module)->edit_count; number++) {
        if (!lazy->entries[number].increment) {
            copy_bytes(lazy->entries[number].bytes, edits_of(module)[number].old, ENTRY_SIZE);
            take_out(module, edits_of(module) + number);
            store_release(&lazy->entries[number].increment, lazy->increments[0]);
        }
    }
    resume_other_threads();
    unlock(&heap_lock);
    send_progress(module);
    static bool told;
    if (!queue_is_served() && !muted() && !exchange(&told, true))
        print_warning("adidbg has ended or is out of reach, so this process goes on unchecked");
}

struct wanted {
    struct module *module;
    u32 first, last;
    bool asked;
};

static NOINLINE long catch_up(void *argument)
{
    const struct wanted *wanted = argument;
    apply_increments(wanted->module, false);
    if (wanted->asked && any_waits(lazy_state_of(wanted->module), wanted->first, wanted->last))
        abandon(wanted->module);
    return 0;
}

// They are given by their numbers among the entries.
static void patch_functions(struct module *module, u32 first, u32 last, bool is_call)
{
    // The program's stack may be a coroutine's, with little to spare.
    static char stack[16 * KIB] __attribute__((aligned(16)));
    struct lazy_state *lazy = lazy_state_of(module);
    for (bool asked = false; any_waits(lazy, first, last); asked = true) {
        if (asked || increments_end(patch_of(module)) != lazy->end) {
            lock(&report_lock);
            call_on_stack(&(struct wanted){module, first, last, asked}, catch_up,
                          stack + sizeof stack);
            unlock(&report_lock);
        }
        if (any_waits(lazy, first, last))
            ask_for_functions(lazy->identity, (const char *)module->path,
                              edits_of(module)[first].address,
                              edits_of(module)[last].address + !is_call);
    }
}

void start_lazy_patch(struct module *module, const struct loaded_file *file)
{
    struct lazy_state *lazy = lazy_state_of(module);
    protect_code(file, true);
    apply_increments(module, true);
    protect_code(file, false);
    lazy->code_start = edits_of(module)->address;
    lazy->code_end = edits_of(module)[patch_of(module)->edit_count - 1].address;
    EACH_IN (struct function_extent, function, part_of(module, 1), functions, function_count) {
        lazy->code_start = min(lazy->code_start, function->start);
        lazy->code_end = max(lazy->code_end, function->start);
    }
}

// The program has put back bytes that it saved before the function was patched. They may have
// covered edits, wholly or in part.
static void reopen_entry(const struct module *module, const struct edit *jump)
{
    const struct lazy_entry *entry = entry_at(module, jump->address);
    u64 end = jump->address + HOOK_AFTER;
    if (jump + 1 < edits_of(module) + patch_of(module)->edit_count)
        end = min(end, (u64)jump[1].address);
    const struct patch_header *increment = (const void *)(module->patch + entry->increment);
    for (u64 address = jump->address; address < end; address++) {
        const struct edit *edit = edit_at(increment, address);
        if (!edit || is_deferred_call(edit) || entry->absent >> (address - jump->address) & 1)
            continue;
        u8 bytes[sizeof edit->new];
        edited_bytes(module, edit, bytes);
        overwrite(module->bias + address, bytes, edit->length, READ_EXECUTE);
    }
    overwrite(module->bias + jump->address, entry->bytes, ENTRY_SIZE, READ_EXECUTE);
}

// To have its code on huge pages, a program copies it and maps the copy in its place. What was
// patched in between is then gone.
static void apply_again(const struct module *module, const struct patch_header *increment)
{
    EACH_EDIT (edit, increment) {
        u8 *code = (u8 *)module->bias + edit->address, bytes[sizeof edit->new];
        edited_bytes(module, edit, bytes);
        if (!is_deferred_call(edit) && same_bytes(code, edit->old, edit->length))
            overwrite((u64)code, bytes, edit->length, READ_EXECUTE);
    }
    EACH_IN (struct function_extent, function, increment, functions, function_count) {
        const struct edit *jump = edit_at(patch_of(module), function->start);
        if (jump && is_in_place(module, jump))
            reopen_entry(module, jump);
    }
}

static bool has_all_edits(const struct module *module)
{
    return !lazy_state_of(module)->rewritten &&
           !(module->traits & (TRAIT_ABANDONED | TRAIT_RETRACTED | TRAIT_NOT_APPLIED));
}

// The entry is not what the runtime made it. A program that has hooked the function may have put
// the lazy patch's jump back, or be running a copy of that jump.
static COLD u64 way_past_entry(struct module *module, u32 number)
{
    const struct edit *jump = edits_of(module) + number;
    const struct lazy_entry *entry = lazy_state_of(module)->entries + number;
    u64 address = module->bias + jump->address;
    lock_all();
    if (is_in_place(module, jump)) {
        stop_other_threads();
        if (has_all_edits(module))
            apply_again(module, (const void *)(module->patch + entry->increment));
        else
            reopen_entry(module, jump);
        resume_other_threads();
    }
    bool is_open = same_bytes((const void *)address, entry->bytes, ENTRY_SIZE);
    unlock_all();
    if (is_open || entry->copy)
        return is_open ? address : module->stubs + entry->copy;
    notify_once(NOTICE_ENTRY_LOST, 0);
    sys(exit_group, STATUS_FAILED);
    __builtin_unreachable();
}

// A cold entry goes on with a jump, unless a debugger has put a breakpoint there.
bool is_first_call(const struct saved_registers *regs)
{
    const struct module *module = is_jump(regs->resume) ? NULL : module_with_stub(regs->resume);
    return module && lazy_state_of(module) &&
           regs->resume - module->stubs < patch_of(module)->stubs_size;
}

void on_first_call(struct saved_registers *regs)
{
    struct module *module = module_with_stub(regs->resume);
    u32 number = (regs->resume - module->stubs) / LAZY_STUB_SIZE - 1;
    patch_functions(module, number, number, true);
    u64 address = module->bias + edits_of(module)[number].address;
    const u8 *wanted = lazy_state_of(module)->entries[number].bytes;
    regs->resume = same_bytes((const void *)address, wanted, ENTRY_SIZE)
                       ? address
                       : way_past_entry(module, number);
}

// Takes link-time addresses.
void patch_functions_near(struct module *module, u64 start, u64 end)
{
    u32 before = edits_up_to(patch_of(module), start - min(start, HOOK_REACH));
    u32 count = edits_up_to(patch_of(module), end + HOOK_REACH);
    if (count)
        patch_functions(module, before ? before - 1 : 0, count - 1, false);
}

void patch_all_functions(void)
{
    EACH_MODULE (module)
        if (load_acquire(&module->loaded) && lazy_state_of(module))
            patch_functions_near(module, 0, UINT32_MAX);
}
