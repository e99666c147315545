// Maps the stubs of a module's patch and edits its code. A patch goes in whole or not at all.
#include <sys/resource.h>

#include "journal/debugger.h"
#include "modules/patch_budget.h"
#include "modules/patch_file.h"
#include "modules/patches.h"

#define LEAST_STACK_GAP (128 * MIB) // whatever the limit, which a program may raise
#define STACK_GUARD (2 * MIB)

u64 first_stack_top;

static bool within_reach(const struct module *module, u64 address, u64 size)
{
    return max(module->end, address + size) - min(module->start, address) < STUB_REACH;
}

static bool reserve_at(u64 address, u64 size)
{
    return address >= 16 * PAGE &&
           map_memory(address, size, PROT_NONE, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE) ==
               (long)address;
}

INLINE u64 next_distance(u64 distance) { return distance + max(4 * MIB, distance / 8 & -PAGE); }

// The lowest address that the kernel has left for the first thread's stack, or 0 if unknown.
static u64 stack_floor(void)
{
    struct rlimit limit;
    u64 top = first_stack_top;
    if (sys(getrlimit, RLIMIT_STACK, &limit) || limit.rlim_cur >= top)
        return 0;
    return top - min(top, max(limit.rlim_cur, LEAST_STACK_GAP) + STACK_GUARD);
}

// For a small library in a hole among the first ones, when large ones have taken all below it.
// Under qemu-user that is its cache of code, and there is room above the first stack too.
static u64 place_above(const struct module *module, u64 size)
{
    u64 floor = stack_floor(), first = round_up(module->end, PAGE);
    for (u64 address = first; within_reach(module, address, size);
         address = first + next_distance(address - first)) {
        bool spares_stack =
            address + size <= floor || (first_stack_top && address > first_stack_top);
        if (spares_stack && reserve_at(address, size))
            return address;
    }
    return 0;
}

// Addresses for the stubs: those they are linked for if possible, since they then need no change.
static u64 place_stubs(const struct module *module, u64 wanted, u64 size)
{
    if (reserve_at(wanted, size))
        return wanted;
    long chosen = map_memory(0, size, PROT_NONE, PRIVATE_MEMORY); // which is usually near
    if (!failed(chosen) && within_reach(module, chosen, size))
        return chosen;
    if (!failed(chosen))
        sys(munmap, chosen, size);
    for (u64 distance = next_distance(0); distance < min(STUB_REACH, wanted);
         distance = next_distance(distance))
        if (within_reach(module, wanted - distance, size) && reserve_at(wanted - distance, size))
            return wanted - distance;
    // A module below the kernel's choice may be the program, whose break grows upwards.
    return !failed(chosen) && (u64)chosen < module->start ? place_above(module, size) : 0;
}

void slide_stubs(const struct module *module, const struct patch_header *part)
{
    long slide = stub_slide(module);
    const u32 *fixups = TABLE_OF(part, fixups);
    for (u32 i = 0; slide && i < part->fixup_count; i++)
        move_target((u8 *)module->stubs + fixups[i] + sizeof(u32), -slide);
}

static bool write_links(struct links *links)
{
    if (sys(mprotect, links, LINKS_BEFORE, READ_WRITE))
        return false;
    *links = (struct links){.check_table = CHECK_TABLE,
                            .slow_path = (u64)slow_path_entry,
                            .keep_registers = interceptors[INTERCEPTOR_KEEP_REGISTERS]};
    return !sys(mprotect, links, LINKS_BEFORE, PROT_READ);
}

static u32 map_stubs(struct module *module, long file)
{
    const struct patch_header *patch = patch_of(module);
    u64 size = round_up(patch->stubs_size, PAGE);
    if (!size)
        return MODULE_STATUS_PATCHED;
    u64 room = max(size, patch->stubs_room);
    u64 wanted = module->bias + patch->stubs_address - LINKS_BEFORE;
    u64 links = place_stubs(module, wanted, LINKS_BEFORE + room);
    if (!links)
        return MODULE_STATUS_NO_ROOM;
    u64 stubs = module->stubs = links + LINKS_BEFORE;
    store_release(&module->stubs_size, room);
    if (!write_links((struct links *)links))
        return MODULE_STATUS_NO_ROOM;
    // Mapping fails where the cache is mounted noexec.
    if (!(stub_slide(module) && patch->fixup_count) &&
        !failed(sys(mmap, stubs, size, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_FIXED, file,
                    patch->stubs)))
        return MODULE_STATUS_PATCHED;

    if (failed(map_memory(stubs, size, READ_WRITE, PRIVATE_MEMORY | MAP_FIXED | MAP_POPULATE)))
        return MODULE_STATUS_NO_ROOM;
    copy_bytes((void *)stubs, (const u8 *)patch + patch->stubs, patch->stubs_size);
    slide_stubs(module, patch);
    flush_code(stubs, patch->stubs_size);
    return failed(sys(mprotect, stubs, size, PROT_READ | PROT_EXEC)) ? MODULE_STATUS_READ_ONLY
                                                                     : MODULE_STATUS_PATCHED;
}

static bool in_code(const struct loaded_file *file, u64 address, u64 size)
{
    address -= file->bias;
    EACH_SEGMENT (segment, file)
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_X && address >= segment->p_vaddr &&
            address + size <= segment->p_vaddr + segment->p_memsz)
            return true;
    return false;
}

// What the loader has added to the protection of the module's code.
static int added_protection(const struct loaded_file *file)
{
#ifdef __aarch64__
    enum { PROPERTIES = 0x6474e553, FEATURES = 0xc0000000, USES_BTI = 1, NOTE_HEADER_WORDS = 4 };
    EACH_SEGMENT (segment, file) {
        if (segment->p_type != PROPERTIES || !(capabilities[1] & CAPABILITY_BTI))
            continue;
        const u32 *words = (const u32 *)(file->bias + segment->p_vaddr);
        for (u64 at = NOTE_HEADER_WORDS; at + 3 <= segment->p_memsz / sizeof *words;
             at += 2 + round_up(words[at + 1], 8) / sizeof *words)
            if (words[at] == FEATURES)
                return words[at + 2] & USES_BTI ? GUARDED_BY_BTI : 0;
    }
#endif
    return (void)file, 0;
}

bool protect_code(const struct loaded_file *file, bool writable)
{
    EACH_SEGMENT (segment, file) {
        if (segment->p_type != PT_LOAD || !(segment->p_flags & PF_X))
            continue;
        u64 start = (file->bias + segment->p_vaddr) & -PAGE;
        u64 size = file->bias + segment->p_vaddr + segment->p_memsz - start;
        int protection =
            PROT_READ | PROT_EXEC | (writable || segment->p_flags & PF_W ? PROT_WRITE : 0);
        if (failed(sys(mprotect, start, size, protection | added_protection(file))))
            return false;
    }
    return true;
}

void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes)
{
    for (u32 i = 0; i < edit->length; i++)
        ((volatile u8 *)bytes)[i] = edit->new[i];
    if (edit->to_stubs && stub_slide(module))
        move_target(bytes + edit->length, stub_slide(module));
}

static u32 write_edits(const struct module *module, const struct loaded_file *file)
{
    const struct patch_header *patch = patch_of(module);
    const struct edit *first = edits_of(module), *end = first + patch->edit_count;
    if (!in_code(file, patch_origin(module) + first->address, first->length) ||
        !in_code(file, patch_origin(module) + end[-1].address, end[-1].length))
        return MODULE_STATUS_CHANGED;
    if (!protect_code(file, true))
        return MODULE_STATUS_READ_ONLY;
    // Where nearly every page is edited, one call is cheaper than a fault for each.
    u64 start = (patch_origin(module) + first->address) & -PAGE,
        size = patch_origin(module) + end[-1].address - start;
    if (patch->edit_count > size / (patch->traits & TRAIT_LAZY ? PAGE : 256))
        sys(madvise, start, size, MADV_POPULATE_WRITE);

    const struct edit *edit = first;
    while (edit < end &&
           same_bytes((u8 *)patch_origin(module) + edit->address, edit->old, edit->length))
        edit++;
    bool matches = edit == end;
    const struct edit *unflushed = first;
    for (edit = first; matches && edit < end; edit++) {
        edited_bytes(module, edit, (u8 *)patch_origin(module) + edit->address);
        // A flush waits for every processor, so there is one for each page.
        if (edit + 1 == end || edit[1].address / LEAST_PAGE != edit->address / LEAST_PAGE) {
            flush_code(patch_origin(module) + unflushed->address,
                       edit->address + edit->length - unflushed->address);
            unflushed = edit + 1;
        }
    }
    protect_code(file, false);
    return matches ? MODULE_STATUS_PATCHED : MODULE_STATUS_CHANGED;
}

static u32 try_patch(struct module *module, const struct loaded_file *file, bool may_be_lazy)
{
    char identity[sizeof((struct queue_slot *)0)->identity];
    long patch_file = map_patch_file(module, file, may_be_lazy, identity);
    if (failed(patch_file))
        return MODULE_STATUS_NO_PATCH;
    const struct patch_header *patch = patch_of(module);
    module->sites = patch->sites + patch->pending;
    module->checked = patch->checked + patch->pending;
    u32 status = MODULE_STATUS_NO_ROOM;
    if (!(patch->traits & TRAIT_LAZY) || start_lazy_state(module, identity)) {
        module->traits = patch->traits;
        status = map_stubs(module, patch_file);
    }
    module->status = status;
    sys(close, patch_file);
    if (status == MODULE_STATUS_PATCHED && patch->edit_count)
        status = debugger_wrote_edits(module) ? module->status : write_edits(module, file);
    if (status != MODULE_STATUS_PATCHED) {
        module->checked = 0;
        module->traits &= ~TRAIT_LAZY;
    }
    return status;
}

static long addresses_taken(const struct module *module)
{
    return module->stubs_size + (module->patch ? mapped_size(patch_of(module)) : 0);
}

static u32 try_within_budget(struct module *module, const struct loaded_file *file,
                             bool may_be_lazy)
{
    open_patch_budget();
    u32 status = try_patch(module, file, may_be_lazy);
    close_patch_budget(addresses_taken(module));
    return status;
}

u32 apply_patch(struct module *module, const struct loaded_file *file)
{
    if (failed(file->descriptor))
        return MODULE_STATUS_UNREADABLE;
    u32 status = try_within_budget(module, file, true);
    if (status != MODULE_STATUS_NO_ROOM || !(patch_of(module)->traits & TRAIT_LAZY))
        return status;
    // A whole patch needs no spare room, and so may fit in a smaller gap.
    unmap_patch(module);
    return try_within_budget(module, file, false);
}

void unmap_patch(struct module *module)
{
    long taken = addresses_taken(module);
    open_patch_budget();
    if (module->stubs_size)
        sys(munmap, module->stubs - LINKS_BEFORE, LINKS_BEFORE + module->stubs_size);
    unmap_patch_file(module);
    module->traits &= ~TRAIT_LAZY;
    module->stubs = module->stubs_size = 0;
    close_patch_budget(-taken);
}
