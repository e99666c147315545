// Changes code that is in use, whatever protection the program has given it.
#include <fcntl.h>
#include <linux/membarrier.h>

#include "edits/overwrite.h"

// The kernel tries it, with the one byte that mincore gives for a page.
static bool is_writable(u8 *byte)
{
    u8 before = *(volatile u8 *)byte;
    if (failed(sys(mincore, (u64)byte & -PAGE, PAGE, byte)))
        return false;
    *byte = before;
    return true;
}

// For when mprotect fails, as it does at the limit on mappings.
static bool write_as_debugger(u64 address, const void *bytes, u64 size)
{
    long memory = sys(openat, AT_FDCWD, "/proc/thread-self/mem", O_WRONLY | O_CLOEXEC);
    if (failed(memory))
        return false;
    long written = sys(pwrite64, memory, bytes, size, address);
    sys(close, memory);
    return written == (long)size;
}

void synchronize_threads(void)
{
    if (state_has(STATE_THREADED) && sys(membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE)) {
        sys(membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE);
        sys(membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE);
    }
}

// Threads cannot be stopped without /proc or a free descriptor, and then one may be at the jump.
static void replace_jump(u8 *code, const u8 *bytes)
{
    if (changes_one_word(code, bytes, ENTRY_SIZE)) {
        store_changed_word(code, bytes, ENTRY_SIZE);
        return;
    }
    hold_threads_at(code);
    synchronize_threads();
    copy_bytes(code + HOLD_SIZE, bytes + HOLD_SIZE, ENTRY_SIZE - HOLD_SIZE);
    synchronize_threads();
    release_threads_at(code, bytes);
}

bool overwrite(u64 address, const void *bytes, u64 size, int protection)
{
    u8 *ends[] = {(u8 *)address, (u8 *)address + size - 1};
    u64 pages[] = {(u64)ends[0] & -PAGE, (u64)ends[1] & -PAGE};
    bool opened[2], refused = false;
    for (u32 i = 0; i < 2; i++) {
        opened[i] = !is_writable(ends[i]);
        refused |= opened[i] && failed(sys(mprotect, pages[i], PAGE, protection | PROT_WRITE));
    }
    if (!refused && size == ENTRY_SIZE && is_jump(address))
        replace_jump((u8 *)address, bytes);
    else if (!refused)
        copy_bytes((void *)address, bytes, size);
    for (u32 i = 0; i < 2; i++)
        if (opened[i])
            sys(mprotect, pages[i], PAGE, protection);
    return !refused || write_as_debugger(address, bytes, size);
}

bool is_in_place(const struct module *module, const struct edit *edit)
{
    const u8 *code = (const u8 *)patch_origin(module) + edit->address;
    if (!readable((u64)code, edit->length))
        return false;
    if (is_deferred_call(edit))
        return (u64)code + REL32_SIZE + read_rel32(code) - module->stubs < module->stubs_size;
    u8 written[sizeof edit->new];
    edited_bytes(module, edit, written);
    return same_bytes(code, written, edit->length);
}

// The program may put the jump at a lazy entry back, and then the entry gets these bytes again.
static void update_entry(const struct module *module, const struct edit *edit)
{
    struct lazy_state *lazy = lazy_state_of(module);
    u32 count = lazy ? edits_up_to(patch_of(module), edit->address) : 0;
    if (!count)
        return;
    u64 offset = edit->address - edits_of(module)[count - 1].address;
    if (offset < HOOK_AFTER)
        lazy->entries[count - 1].absent |= 1U << offset;
    for (u32 i = 0; i < edit->length && offset + i < ENTRY_SIZE; i++)
        lazy->entries[count - 1].bytes[offset + i] = edit->old[i];
}

bool take_out(const struct module *module, const struct edit *edit)
{
    if (!is_in_place(module, edit) ||
        !overwrite(patch_origin(module) + edit->address, edit->old, edit->length, READ_EXECUTE)) {
        return false;
    }
    update_entry(module, edit);
    return true;
}
