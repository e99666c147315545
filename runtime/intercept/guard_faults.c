// Reports the guard engine's page faults, and lets the program go on past them.
#include "intercept/guard_faults.h"
#include "heap/spans.h"
#include "intercept/guard.h"
#include "modules/modules.h"
#include "report/report.h"
#include "unwind/stacks.h"

static struct pages opened[64];
static u32 opened_count;

// The slot whose pages include this address, which may be before the slot's start.
static struct slot_ref guarded_slot(u64 address)
{
    struct span_state *span = in_views(address) ? span_at(offset_of(address)) : NULL;
    if (!span || !(span->flags & SPAN_GUARDED))
        return (struct slot_ref){0};
    u64 distance = offset_of(address) - (span->offset & -PAGE);
    return (struct slot_ref){span, distance / span->slot_size};
}

// The offset of the live block that has this page, or 0.
static u64 page_owner(u64 address)
{
    struct slot_ref slot = guarded_slot(address);
    if (!slot.span || !SLOT_LIVE(*record_of(slot)))
        return 0;
    struct pages pages = pages_of(slot);
    return address - pages.address < pages.size ? start_of(slot) : 0;
}

static void close_locked(void)
{
    for (; opened_count; opened_count--) {
        struct pages pages = opened[opened_count - 1];
        for (u64 page = pages.address; page < pages.address + pages.size; page += PAGE) {
            u64 owner = page_owner(page);
            const struct protected *entry = owner ? protection_at(owner) : NULL;
            sys(mprotect, page, PAGE,
                owner ? page_protection(entry ? entry->protection : 0) : PROT_NONE);
        }
    }
}

void close_opened_pages(void)
{
    if (load_acquire(&opened_count)) {
        lock(&heap_lock);
        close_locked();
        unlock(&heap_lock);
    }
}

void open_pages(u64 address, u64 size, int protection)
{
    lock(&heap_lock);
    for (u64 page = address & -PAGE; page < address + size && is_guarded(offset_of(page));
         page += PAGE) {
        struct pages *last = &opened[opened_count ? opened_count - 1 : 0];
        u64 owner = page_owner(page);
        if (owner && !protection_at(owner))
            continue;
        if (opened_count && page == last->address + last->size) {
            last->size += PAGE;
        } else {
            if (opened_count == COUNT_OF(opened))
                close_locked();
            opened[opened_count++] = (struct pages){page, PAGE};
        }
        sys(mprotect, page, PAGE, protection);
    }
    unlock(&heap_lock);
}

// After an error the page is opened, so that the access can happen. The trap flag then closes it
// behind that one instruction. But a debugger would take the trap for its own, and the C library's
// functions would fault at every vector, so there it stays open until the next call into the
// runtime.
static bool may_step(const greg_t *saved)
{
    const struct module *module = module_at(saved[CONTEXT_PC]);
    return !(settings.options & OPTION_DEBUGGER) && !(saved[CONTEXT_FLAGS] & SINGLE_STEP_FLAG) &&
           !in_runtime(saved[CONTEXT_PC]) && !(module && module->traits & TRAIT_LIBC);
}

static u64 stepping[256]; // control blocks of the threads that have our trap flag

static bool swap_stepper(u64 old, u64 new)
{
    for (u32 i = 0; i < COUNT_OF(stepping); i++)
        if (compare_and_swap(&stepping[i], old, new))
            return true;
    return false;
}

#define NO_STEPPER 0
static u64 last_fault_pc;

bool on_guard_fault(const siginfo_t *info, ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    u64 address = (u64)info->si_addr;
    if (info->si_code != SEGV_ACCERR || saved[CONTEXT_FAULT_CODE] & FETCH_FAULT ||
        !in_views(address) || !is_guarded(offset_of(address)))
        return false;
    bool writes = saved[CONTEXT_FAULT_CODE] & WRITE_FAULT;
    u32 operation = writes ? OPERATION_WRITE : OPERATION_READ;
    u64 owner = page_owner(address);
    if (owner && !protection_at(owner)) // the program's own mprotect, or ours that has been removed
        return !span_at(owner)->mapping_changed;

    // A vector that starts before a protected block is not an access to its padding.
    u64 bad = owner ? max(address, tagged(owner, version_of(address))) : address;
    bool wanted = writes || !(settings.options & OPTION_WRITES_ONLY);
    if (wanted) {
        struct cursor cursor = context_cursor(saved);
        bool generated = leave_generated_code(&cursor);
        struct access access = {.address = bad,
                                .size = 1,
                                .bad = bad,
                                .operation = operation,
                                .via = VIA_FAULT,
                                .detail = generated};
        report_error(&access, cursor);
    }
    open_pages(address, 1, writes ? READ_WRITE : PROT_READ);
    // A loop would fault and trap at each turn, so the second fault in a row is not stepped.
    bool again = exchange(&last_fault_pc, saved[CONTEXT_PC]) == (u64)saved[CONTEXT_PC];
    if (!again && may_step(saved) && !(*(u64 *)&context->uc_sigmask >> (SIGTRAP - 1) & 1) &&
        swap_stepper(NO_STEPPER, own_control_block()))
        saved[CONTEXT_FLAGS] |= SINGLE_STEP_FLAG;
    return true;
}

bool on_guard_step(const siginfo_t *info, ucontext_t *context)
{
    if (info->si_code != TRAP_TRACE || !swap_stepper(own_control_block(), NO_STEPPER))
        return false;
    context_registers(context)[CONTEXT_FLAGS] &= ~SINGLE_STEP_FLAG;
    close_opened_pages();
    return true;
}
