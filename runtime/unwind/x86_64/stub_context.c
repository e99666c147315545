// Shows a signal handler the program's own state when the signal came inside a stub, and goes
// back into the stub afterwards. So no unwinder, profiler or core ever meets a stub's pc.
#include "unwind/stub_context.h"
#include "modules/patches.h"
#include "unwind/stacks.h"

// Kept in words of the context that the kernel leaves alone.
struct stash {
    u64 digest; // of the registers that the handler was given
    u64 stub_pc, stub_sp, scratch[3];
    u64 *return_place, return_address;
};
_Static_assert(sizeof(struct stash) <= sizeof context_spare_words((ucontext_t *)0), "it must fit");

static struct stash *stash_of(ucontext_t *context)
{
    return (struct stash *)context_spare_words(context);
}

static u64 digest_of(const greg_t *registers)
{
    u64 digest = 0;
    for (u32 i = 0; i <= CONTEXT_PC; i++)
        digest = scramble(digest ^ digest >> 32) + registers[i];
    return digest;
}

static u64 *spill_place(u64 sp, u8 shift, u32 which)
{
    return (u64 *)(shift ? sp : sp - RED_ZONE) + which;
}

void recover_registers(u64 registers[REGISTERS], u8 shift, const u8 saved[3])
{
    for (u32 i = 0; i < 3; i++)
        if (saved[i] != NO_REGISTER)
            registers[saved[i]] = *spill_place(registers[STACK_POINTER], shift, i);
    registers[STACK_POINTER] += shift * sizeof(u64);
}

// How many rows have a stub offset, or else an original address, below the value.
static u32 rows_below(const struct patch_header *part, bool by_original, u64 value)
{
    const struct row *rows = TABLE_OF(part, rows);
    u32 low = 0, high = part->row_count;
    while (low < high) {
        u32 middle = low + (high - low) / 2;
        if ((by_original ? rows[middle].original : rows[middle].stub) < value)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

// A row for exactly this pc. `below` is how far sp has dropped since.
static struct row row_at(const struct module *module, u64 pc, bool is_return, u64 *below)
{
    if (!module)
        return (struct row){.original = NO_ORIGINAL};
    u64 offset = pc - module->stubs, cold = patch_of(module)->cold;
    *below = 0;
    if (lazy_state_of(module) && offset < patch_of(module)->stubs_size) {
        // The end of one lazy stub, which is a return address, is the start of the next.
        u64 number = (offset - is_return) / LAZY_STUB_SIZE;
        *below = offset % LAZY_STUB_SIZE == COLD_CALL ? RED_ZONE : 0;
        return (struct row){.original = edits_of(module)[number].address,
                            .saved = {NO_REGISTER, NO_REGISTER, NO_REGISTER}};
    }
    if (offset >= cold) {
        // A check may come before its site's instruction, so go by where it returns to.
        u64 within = (offset - cold) % COLD_SIZE;
        *below = within == COLD_CALL ? RED_ZONE : 0;
        for (offset -= within; offset >= cold;)
            offset = jump_target(module->stubs + offset + COLD_RETURN) - module->stubs;
    }
    const struct patch_header *part = part_with_stub(module, offset);
    const struct row *rows = TABLE_OF(part, rows);
    u32 count = rows_below(part, false, offset + 1);
    struct row row = count ? rows[count - 1] : (struct row){.original = NO_ORIGINAL};
    if (row.shift & ROW_LINEAR)
        row.original += offset - row.stub;
    row.shift &= ~ROW_LINEAR;
    return row;
}

// The instruction that the slow path will return to, or 0. A first call goes back to its entry.
static u64 original_of_return(u64 address)
{
    const struct module *module = module_at(address);
    if (module)
        return entry_at(module, address - patch_origin(module)) ? address : 0;
    u64 below;
    module = module_with_stub(address);
    struct row row = row_at(module, address, true, &below);
    return row.original == NO_ORIGINAL || row.shift ? 0 : patch_origin(module) + row.original;
}

// The signal came in the slow path, whose return address follows no call of the program's. An
// unwinder, as for the cancellation of a thread, must find the program's own address there.
static void disguise_return_address(ucontext_t *context)
{
    const greg_t *saved = context_registers(context);
    struct cursor cursor = context_cursor(saved);
    u64 original = leave_runtime(&cursor) ? original_of_return(cursor.pc) : 0;
    if (!original)
        return;
    stash_of(context)->return_place = (u64 *)cursor.sp - 1;
    stash_of(context)->return_address = cursor.pc;
    ((u64 *)cursor.sp)[-1] = original + 1;
}

// The jump that a short jump leads to lies amid other code, even in another function, so its
// address says nothing true. Gives the stub that the pc is about to jump to, or else the pc.
u64 past_jump_to_stub(u64 pc)
{
    const struct module *module = module_at(pc);
    if (!module || !module->stubs)
        return pc;
    if (!edit_at(part_with_code(module, pc - patch_origin(module)), pc - patch_origin(module)) ||
        !is_jump(pc))
        return pc;
    u64 below, target = jump_target(pc);
    bool to_stub = module_with_stub(target) == module &&
                   row_at(module, target, false, &below).original != NO_ORIGINAL;
    return to_stub ? target : pc;
}

void leave_stub(ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    struct stash *stash = stash_of(context);
    stash->stub_pc = 0;
    stash->return_place = NULL;
    saved[CONTEXT_PC] = past_jump_to_stub(saved[CONTEXT_PC]);
    const struct module *module = module_with_stub(saved[CONTEXT_PC]);
    u64 below;
    struct row row = row_at(module, saved[CONTEXT_PC], false, &below);
    if (row.original != NO_ORIGINAL) {
        stash->stub_pc = saved[CONTEXT_PC];
        stash->stub_sp = saved[CONTEXT_SP];
        saved[CONTEXT_SP] += below;
        for (u32 i = 0; i < 3; i++) {
            if (row.saved[i] != NO_REGISTER) {
                stash->scratch[i] = saved[CONTEXT_REGISTERS[row.saved[i]]];
                saved[CONTEXT_REGISTERS[row.saved[i]]] =
                    *spill_place(saved[CONTEXT_SP], row.shift, i);
            }
        }
        saved[CONTEXT_SP] += row.shift * sizeof(u64);
        saved[CONTEXT_PC] = patch_origin(module) + row.original;
    } else if (in_runtime(saved[CONTEXT_PC])) {
        disguise_return_address(context);
    }
    stash->digest = digest_of(saved);
}

// The handler chose where to go on. The code there may have been overwritten by a jump.
void move_to_stub(greg_t *saved)
{
    const struct module *module = module_at(saved[CONTEXT_PC]);
    if (!module || !module->stubs || module->status != MODULE_STATUS_PATCHED)
        return;
    u64 original = saved[CONTEXT_PC] - patch_origin(module);
    const struct patch_header *part = part_with_code(module, original);
    if (!has_stubs(module, part))
        return;
    u32 before = rows_below(part, true, original);
    const struct row *row = (const struct row *)TABLE_OF(part, rows) + before;
    if (before == part->row_count)
        return;
    if (before && row[-1].shift == ROW_LINEAR &&
        original - row[-1].original < row->stub - row[-1].stub)
        row--;
    else if (row->original != original)
        return;
    for (u32 i = 0; i < 3; i++)
        if (row->saved[i] != NO_REGISTER)
            *spill_place(saved[CONTEXT_SP], 0, i) = saved[CONTEXT_REGISTERS[row->saved[i]]];
    saved[CONTEXT_PC] = module->stubs + row->stub + (original - row->original);
}

u64 interrupted_site(ucontext_t *context)
{
    const u64 *disguised = stash_of(context)->return_place;
    return disguised ? *disguised - 1 : 0;
}

void return_to_stub(ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    const struct stash *stash = stash_of(context);
    if (stash->return_place)
        *stash->return_place = stash->return_address;
    if (stash->digest != digest_of(saved)) {
        move_to_stub(saved);
    } else if (stash->stub_pc) {
        u64 below;
        struct row row = row_at(module_with_stub(stash->stub_pc), stash->stub_pc, false, &below);
        for (u32 i = 0; i < 3; i++)
            if (row.saved[i] != NO_REGISTER)
                saved[CONTEXT_REGISTERS[row.saved[i]]] = stash->scratch[i];
        saved[CONTEXT_PC] = stash->stub_pc;
        saved[CONTEXT_SP] = stash->stub_sp;
    }
}
