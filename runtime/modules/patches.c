// Maps the stubs of a module's patch and edits its code. A patch goes in whole or not at all,
// but for the upper part of one that has two.
#include "modules/patches.h"
#include "journal/debugger.h"
#include "modules/patch_budget.h"
#include "modules/patch_file.h"

void slide_stubs(const struct module *module, const struct patch_header *part)
{
    long slide = stub_slide(module);
    const u32 *fixups = TABLE_OF(part, fixups);
    for (u32 i = 0; slide && i < part->fixup_count; i++)
        if (!lacks_upper_part(module) || fixups[i] < module->stubs_size)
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

// Bytes of the patch's stubs, from `start` on, that run at `address`.
struct part {
    u64 address, start, size;
};

static bool map_part(const struct module *module, struct part part, long file)
{
    return !part.size ||
           !failed(sys(mmap, part.address, round_up(part.size, PAGE), PROT_READ | PROT_EXEC,
                       MAP_PRIVATE | MAP_FIXED, file, patch_of(module)->stubs + part.start));
}

static bool copy_part(const struct module *module, struct part part)
{
    if (part.size && failed(map_memory(part.address, round_up(part.size, PAGE), READ_WRITE,
                                       PRIVATE_MEMORY | MAP_FIXED | MAP_POPULATE)))
        return false;
    const u8 *stubs = TABLE_OF(patch_of(module), stubs);
    copy_bytes((void *)part.address, stubs + part.start, part.size);
    return true;
}

static bool make_executable(struct part part)
{
    if (!part.size)
        return true;
    flush_code(part.address, part.size);
    return !failed(sys(mprotect, part.address, round_up(part.size, PAGE), PROT_READ | PROT_EXEC));
}

static u32 map_stubs(struct module *module, long file)
{
    const struct patch_header *patch = patch_of(module);
    if (!patch->stubs_size)
        return MODULE_STATUS_PATCHED;
    if (!place_stubs(module) || !write_links((struct links *)(module->stubs - LINKS_BEFORE)))
        return MODULE_STATUS_NO_ROOM;
    u64 split = upper_part_at(patch) ? patch->cold : patch->stubs_size;
    struct part lower = {module->stubs, 0, split};
    struct part upper = {module->stubs + upper_part_at(patch), split,
                         lacks_upper_part(module) ? 0 : patch->stubs_size - split};
    // Mapping fails where the cache is mounted noexec.
    if (!(stub_slide(module) && patch->fixup_count) && map_part(module, lower, file) &&
        map_part(module, upper, file))
        return MODULE_STATUS_PATCHED;

    if (!copy_part(module, lower) || !copy_part(module, upper))
        return MODULE_STATUS_NO_ROOM;
    slide_stubs(module, patch);
    return make_executable(lower) && make_executable(upper) ? MODULE_STATUS_PATCHED
                                                            : MODULE_STATUS_READ_ONLY;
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

// An edit that leads forwards goes to the upper part.
static bool has_its_stub(const struct module *module, const struct edit *edit)
{
    return !lacks_upper_part(module) || jump_target((u64)edit->new) < (u64)edit->new;
}

static void count_lost_edits(struct module *module)
{
    EACH_EDIT (edit, patch_of(module))
        module->checked -= module->checked && !has_its_stub(module, edit);
    module->traits |= TRAIT_MISSES_REQUESTS;
}

const char *note_of(const struct module *module)
{
    return lacks_upper_part(module)
               ? "it is too large for a branch to cross, and there were no free addresses above it "
                 "for the checks and system calls of its later code; split it, or link it into "
                 "the program"
               : (const char *)module->patch + patch_of(module)->note;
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
        if (has_its_stub(module, edit))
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
    if (lacks_upper_part(module))
        count_lost_edits(module);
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
    return stubs_extent(module) + (module->patch ? mapped_size(patch_of(module)) : 0);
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
    free_stub_places(module);
    unmap_patch_file(module);
    module->traits &= ~TRAIT_LAZY;
    close_patch_budget(-taken);
}
