// Shows a signal handler the program's own state when the signal came inside a stub, and goes
// back into the stub afterwards. So no unwinder, profiler or core ever meets a stub's pc.
//
// A check that has not ended starts again. adidbg/abi/aarch64.py has the form of the stubs.
#include "unwind/stub_context.h"
#include "modules/increments.h"
#include "unwind/site.h"

// Kept in words of the context that the kernel leaves alone.
struct stash {
    u64 digest;  // of the registers that the handler was given
    u64 stub_pc; // where to go on if it has changed none, or 0
};

static u64 digest_of(const greg_t *registers)
{
    u64 digest = 0;
    for (u32 i = 0; i <= CONTEXT_PC; i++)
        digest = scramble(digest ^ digest >> 32) + registers[i];
    return digest;
}

// The start of the site's stub that the thread is in, or whose check it is making; or 0.
static u64 site_stub(const struct module *module, const greg_t *saved)
{
    u64 pc = saved[CONTEXT_PC], stub = pc & -SITE_STUB_SIZE;
    if (pc >= (u64)slow_path_entry && pc < (u64)slow_path_entered)
        return saved[LINK_REGISTER] - STUB_RETURN;
    if (!module)
        return 0;
    u64 offset = pc - module->stubs;
    if (offset < ROUTINES_SIZE || offset - patch_of(module)->cold_at < ROUTINES_SIZE)
        return saved[LINK_REGISTER] - STUB_RETURN;
    return *(const u32 *)stub == STUB_OPENING ? stub : 0;
}

// Gives where to go on.
static u64 leave_site_stub(greg_t *saved, u64 stub)
{
    u64 at = saved[CONTEXT_PC] - stub, last = SITE_STUB_SIZE - INSTRUCTION_SIZE;
    bool in_routine = at >= SITE_STUB_SIZE;
    if (in_routine || (at && at < STUB_INSTRUCTION)) {
        const u64 *frame = (const u64 *)saved[CONTEXT_SP];
        saved[IP0] = frame[0];
        saved[IP1] = frame[1];
        saved[LINK_REGISTER] = at > INSTRUCTION_SIZE ? frame[2] : saved[LINK_REGISTER];
        saved[CONTEXT_SP] += STUB_FRAME;
    }
    bool is_checked = !in_routine && at >= STUB_RETURN;
    u32 instruction = *(const u32 *)(stub + STUB_INSTRUCTION);
    bool is_done =
        at == last || (is_checked && (instruction == NOP || is_client_request(instruction)));
    saved[CONTEXT_PC] = jump_target(stub + last) - (is_done ? 0 : INSTRUCTION_SIZE);
    return is_checked && !is_done ? stub + STUB_INSTRUCTION : 0;
}

static u64 leave_other_stub(greg_t *saved, const struct module *module)
{
    u64 pc = saved[CONTEXT_PC];
    const struct row *rows = TABLE_OF(patch_of(module), rows), *row = NULL;
    for (u32 low = 0, high = patch_of(module)->row_count; low < high;) {
        u32 middle = low + (high - low) / 2;
        if (rows[middle].stub <= pc - module->stubs)
            row = &rows[middle], low = middle + 1;
        else
            high = middle;
    }
    if (!row || row->original == NO_ORIGINAL || row->shift & ~ROW_LINEAR)
        return 0;
    saved[CONTEXT_PC] = patch_origin(module) + row->original +
                        (row->shift & ROW_LINEAR ? pc - module->stubs - row->stub : 0);
    return pc;
}

void leave_stub(ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    const struct module *module = module_with_stub(saved[CONTEXT_PC]);
    u64 stub = site_stub(module, saved);
    if (stub || module)
        saved[CONTEXT_FLAGS] &= ~BRANCH_TYPE; // or the module's code would have to be a landing pad
    u64 stub_pc = stub     ? leave_site_stub(saved, stub)
                  : module ? leave_other_stub(saved, module)
                           : 0;
    *(struct stash *)context_spare_words(context) = (struct stash){digest_of(saved), stub_pc};
}

u64 interrupted_site(ucontext_t *context)
{
    struct cursor at = context_cursor(context_registers(context));
    if (!reach_slow_path_entry(&at))
        return 0;
    bool has_frame =
        at.pc != (u64)slow_path_entered && at.pc != (u64)slow_path_entry_end - INSTRUCTION_SIZE;
    return original_pc((const struct saved_registers *)(at.sp - (has_frame ? 0 : SAVED_SIZE)));
}

void return_to_stub(ucontext_t *context)
{
    const struct stash *stash = (const struct stash *)context_spare_words(context);
    greg_t *saved = context_registers(context);
    if (stash->stub_pc && stash->digest == digest_of(saved))
        saved[CONTEXT_PC] = stash->stub_pc;
}
