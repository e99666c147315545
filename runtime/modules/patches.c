// Finds a module's patch, maps its stubs and edits its code. A patch goes in whole or not at all.
#include <fcntl.h>
#include <sys/stat.h>

#include "journal/client.h"
#include "journal/debugger.h"
#include "modules/patches.h"

#define REACH (2 * GIB - 16 * MIB) // of a rel32, with a margin

static char path_buffer[PAGE];

static char *append_identity(char *end, const struct stat *status)
{
    u64 parts[] = {status->st_dev, status->st_ino, status->st_size,
                   status->st_ctim.tv_sec * SECOND + status->st_ctim.tv_nsec};
    for (u64 i = 0; i < COUNT_OF(parts); i++)
        end = append_number(append_text(end, i ? "-" : ""), parts[i], 16);
    return end;
}

// Each patch is read through once in a run, by the first process that uses it.
static bool is_sound(const struct patch_header *patch, const struct stat *status)
{
    if (patch->magic != PATCH_MAGIC || patch->file_size != (u64)status->st_size)
        return false;
    append_identity(append_text(append_text(path_buffer, run_directory), "/ok-"), status);
    if (!sys(access, path_buffer, F_OK))
        return true;
    if (sum_of_words(&patch->file_size, patch->file_size - offsetof(struct patch_header,
                                                                    file_size)) != patch->checksum)
        return false;
    sys(mknodat, AT_FDCWD, path_buffer, S_IFREG | 0600, 0);
    sys(madvise, patch, patch->file_size, MADV_DONTNEED);
    return true;
}

// The kernel would put the patch just below its module, which is where the stubs want to be.
static u64 patch_place(const struct module *module)
{
    return PATCH_FILES +
           (PATCH_FILE_COUNT - 1 - module->index % PATCH_FILE_COUNT) * PATCH_FILE_STRIDE;
}

// Closes the file unless it is a sound patch.
static bool map_patch(struct module *module, long file)
{
    struct stat status;
    if (failed(file))
        return false;
    if (!sys(fstat, file, &status) && (u64)status.st_size >= sizeof(struct patch_header)) {
        long patch =
            sys(mmap, patch_place(module), status.st_size, PROT_READ, MAP_PRIVATE, file, 0);
        if (!failed(patch) && is_sound((const void *)patch, &status)) {
            module->patch = patch;
            return true;
        }
        if (!failed(patch))
            sys(munmap, patch, status.st_size);
    }
    sys(close, file);
    return false;
}

static long open_stored(const char *prefix, const char *more, const struct loaded_file *file)
{
    struct stat status;
    if (!*prefix || sys(fstat, file->descriptor, &status))
        return -ENOENT;
    append_identity(append_text(append_text(path_buffer, prefix), more), &status);
    return sys(openat, AT_FDCWD, path_buffer, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
}

static long open_patch(struct module *module, const struct loaded_file *file)
{
    long stored;
    if ((settings.options & OPTION_UNATTENDED &&
         map_patch(module, stored = open_stored(run_directory, "/" FOLDER_PATCHES, file))) ||
        map_patch(module, stored = open_stored(cache_prefix, "", file)))
        return stored;
    long made = ask_for_patch(file->descriptor, file->path);
    return map_patch(module, made) ? made : -ENOENT;
}

static bool within_reach(const struct module *module, u64 address, u64 size)
{
    return max(module->end, address + size) - min(module->start, address) < REACH;
}

// Addresses for the stubs: those they are linked for if possible, since they then need no change.
static u64 place_stubs(const struct module *module, u64 wanted, u64 size)
{
    for (u64 distance = 0; distance < REACH && distance < wanted;
         distance += max(4 * MIB, distance / 8 & -PAGE)) {
        u64 address = wanted - distance;
        if (address >= 16 * PAGE && within_reach(module, address, size) &&
            map_memory(address, size, READ_WRITE, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE) ==
                (long)address) {
            return address;
        }
        if (!distance) { // the kernel's own choice is usually near
            long chosen = map_memory(0, size, READ_WRITE, PRIVATE_MEMORY);
            if (!failed(chosen) && within_reach(module, chosen, size))
                return chosen;
            if (!failed(chosen))
                sys(munmap, chosen, size);
        }
    }
    return 0;
}

static u32 map_stubs(struct module *module, long file)
{
    const struct patch_header *patch = patch_of(module);
    u64 size = round_up(patch->stubs_size, PAGE);
    if (!size)
        return MODULE_STATUS_PATCHED;
    u64 stubs = module->stubs = place_stubs(module, module->bias + patch->stubs_address, size);
    if (!stubs)
        return MODULE_STATUS_NO_ROOM;
    module->stubs_size = size;
    long slide = stub_slide(module);
    // Mapping fails where the cache is mounted noexec.
    if (!slide && !failed(sys(mmap, stubs, size, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_FIXED,
                              file, patch->stubs)))
        return MODULE_STATUS_PATCHED;

    if (failed(map_memory(stubs, size, READ_WRITE, PRIVATE_MEMORY | MAP_FIXED | MAP_POPULATE)))
        return MODULE_STATUS_NO_ROOM;
    copy_bytes((void *)stubs, (const u8 *)patch + patch->stubs, patch->stubs_size);
    const u32 *fixups = (const void *)((const u8 *)patch + patch->fixups);
    for (u32 i = 0; i < patch->fixup_count; i++)
        *(int32_t *)(stubs + fixups[i]) -= slide;
    return failed(sys(mprotect, stubs, size, PROT_READ | PROT_EXEC)) ? MODULE_STATUS_READ_ONLY
                                                                     : MODULE_STATUS_PATCHED;
}

static bool in_code(const struct loaded_file *file, u64 address, u64 size)
{
    EACH_SEGMENT (segment, file)
        if (segment->p_type == PT_LOAD && segment->p_flags & PF_X && address >= segment->p_vaddr &&
            address + size <= segment->p_vaddr + segment->p_memsz)
            return true;
    return false;
}

static bool protect_code(const struct loaded_file *file, bool writable)
{
    EACH_SEGMENT (segment, file) {
        if (segment->p_type != PT_LOAD || !(segment->p_flags & PF_X))
            continue;
        u64 start = (file->bias + segment->p_vaddr) & -PAGE;
        u64 size = file->bias + segment->p_vaddr + segment->p_memsz - start;
        int protection =
            PROT_READ | PROT_EXEC | (writable || segment->p_flags & PF_W ? PROT_WRITE : 0);
        if (failed(sys(mprotect, start, size, protection)))
            return false;
    }
    return true;
}

const struct edit *edit_at(const struct module *module, u64 link_time_address)
{
    for (u32 low = 0, high = patch_of(module)->edit_count; low < high;) {
        u32 middle = low + (high - low) / 2;
        const struct edit *edit = edits_of(module) + middle;
        if (edit->address == link_time_address)
            return edit;
        if (edit->address < link_time_address)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

void edited_bytes(const struct module *module, const struct edit *edit, u8 *bytes)
{
    for (u32 i = 0; i < edit->length; i++)
        ((volatile u8 *)bytes)[i] = edit->new[i];
    if (edit->to_stubs && stub_slide(module))
        *(int32_t *)(bytes + edit->length - 4) += stub_slide(module);
}

static u32 write_edits(const struct module *module, const struct loaded_file *file)
{
    const struct patch_header *patch = patch_of(module);
    const struct edit *first = edits_of(module), *end = first + patch->edit_count;
    if (!in_code(file, first->address, first->length) ||
        !in_code(file, end[-1].address, end[-1].length))
        return MODULE_STATUS_CHANGED;
    if (!protect_code(file, true))
        return MODULE_STATUS_READ_ONLY;
    // Where nearly every page is edited, one call is cheaper than a fault for each.
    u64 start = (file->bias + first->address) & -PAGE, size = file->bias + end[-1].address - start;
    if (patch->edit_count > size / 256)
        sys(madvise, start, size, MADV_POPULATE_WRITE);

    const struct edit *edit = first;
    while (edit < end && same_bytes((u8 *)file->bias + edit->address, edit->old, edit->length))
        edit++;
    bool matches = edit == end;
    for (edit = first; matches && edit < end; edit++)
        edited_bytes(module, edit, (u8 *)file->bias + edit->address);
    protect_code(file, false);
    return matches ? MODULE_STATUS_PATCHED : MODULE_STATUS_CHANGED;
}

u32 apply_patch(struct module *module, const struct loaded_file *file)
{
    if (failed(file->descriptor))
        return MODULE_STATUS_UNREADABLE;
    long patch_file = open_patch(module, file);
    if (failed(patch_file))
        return MODULE_STATUS_NO_PATCH;
    const struct patch_header *patch = patch_of(module);
    module->sites = patch->sites;
    module->checked = patch->checked;
    module->traits = patch->traits;
    u32 status = module->status = map_stubs(module, patch_file);
    sys(close, patch_file);
    if (status == MODULE_STATUS_PATCHED && patch->edit_count)
        status = debugger_wrote_edits(module) ? module->status : write_edits(module, file);
    if (status != MODULE_STATUS_PATCHED)
        module->checked = 0;

    return status;
}

void unmap_patch(struct module *module)
{
    if (module->stubs_size)
        sys(munmap, module->stubs, module->stubs_size);
    if (module->patch)
        sys(munmap, module->patch, patch_of(module)->file_size);
    module->patch = module->stubs = module->stubs_size = 0;
}
