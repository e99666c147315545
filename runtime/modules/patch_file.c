// Finds a module's patch, in a record folder, in the cache or by asking adidbg, and maps it.
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "journal/client.h"
#include "journal/queue.h"
#include "modules/increments.h"
#include "modules/patch_file.h"

static char path_buffer[PATH_SIZE];

static char *append_identity(char *end, const struct stat *status)
{
    u64 parts[] = {status->st_dev, status->st_ino, status->st_size,
                   status->st_ctim.tv_sec * SECOND + status->st_ctim.tv_nsec};
    for (u64 i = 0; i < COUNT_OF(parts); i++)
        end = append_number(append_text(end, i ? "-" : ""), parts[i], 16);
    return end;
}

static bool part_is_sound(const struct patch_header *part, u64 room)
{
    u64 unsummed = offsetof(struct patch_header, file_size);
    return room >= sizeof *part && part->magic == PATCH_MAGIC && part->file_size >= sizeof *part &&
           part->file_size <= room &&
           sum_of_words(&part->file_size, part->file_size - unsummed) == part->checksum;
}

static bool increments_are_sound(const struct patch_header *patch, long file)
{
    // Another run may be adding some, which moves the end only after the size.
    u64 at = patch->file_size + sizeof(u64), end = increments_end(patch);
    struct stat status;
    if (sys(fstat, file, &status) || end > (u64)status.st_size || end > patch->file_room)
        return false;
    do {
        const struct patch_header *increment = (const void *)((u64)patch + at);
        if (at >= end || !part_is_sound(increment, end - at))
            return false;
        at += increment->file_size;
    } while (at < end);
    return true;
}

// Each patch is read through once in a run, by the first process that uses it.
static bool is_sound(const struct patch_header *patch, long file, const struct stat *status,
                     bool *is_first_use)
{
    append_identity(append_text(append_text(path_buffer, run_directory), "/ok-"), status);
    *is_first_use = sys(faccessat, AT_FDCWD, path_buffer, F_OK);
    if (!*is_first_use)
        return true;
    bool is_lazy = patch->traits & TRAIT_LAZY;
    if (!part_is_sound(patch, status->st_size - (is_lazy ? sizeof(u64) : 0)) ||
        !(is_lazy ? increments_are_sound(patch, file) : patch->file_size == (u64)status->st_size)) {
        return false;
    }
    sys(mknodat, AT_FDCWD, path_buffer, S_IFREG | 0600, 0);
    if (!is_lazy)
        sys(madvise, patch, patch->file_size, MADV_DONTNEED);
    return true;
}

// The kernel would put the patch among the modules, whose stubs need the addresses there. A large
// patch takes several places, so one that is taken leads to the next.
static long map_apart(const struct module *module, long file, u64 size)
{
    for (u32 step = 0; step < PATCH_FILE_COUNT; step++) {
        u64 place = 1 + (module->index + step) % PATCH_FILE_COUNT;
        long patch = sys(mmap, STATE - place * PATCH_FILE_STRIDE, size, PROT_READ,
                         MAP_PRIVATE | MAP_FIXED_NOREPLACE, file, 0);
        if (patch != -EEXIST)
            return patch;
    }
    return sys(mmap, 0, size, PROT_READ, MAP_PRIVATE, file, 0);
}

u64 mapped_size(const struct patch_header *patch)
{
    return max(patch->file_size, patch->file_room);
}

// Closes the file unless it is a sound patch. A lazy one is mapped beyond its end, as it will grow.
static bool map_patch(struct module *module, long file, bool *is_first_use)
{
    struct stat status;
    struct patch_header head;
    if (failed(file))
        return false;
    if (!sys(fstat, file, &status) && sys(pread64, file, &head, sizeof head, 0) == sizeof head) {
        u64 size = mapped_size(&head);
        long patch = map_apart(module, file, size);
        if (!failed(patch) && is_sound((const void *)patch, file, &status, is_first_use)) {
            module->patch = patch;
            return true;
        }
        if (!failed(patch))
            sys(munmap, patch, size);
    }
    sys(close, file);
    return false;
}

static const char *stored_path(const char *prefix, const char *more, const char *identity,
                               const char *suffix)
{
    append_text(append_text(append_text(append_text(path_buffer, prefix), more), identity), suffix);
    return path_buffer;
}

static long open_stored(const char *prefix, const char *more, const char *identity,
                        const char *suffix)
{
    if (!*prefix || !*identity)
        return -ENOENT;
    return sys(openat, AT_FDCWD, stored_path(prefix, more, identity, suffix),
               O_RDONLY | O_CLOEXEC | O_NONBLOCK);
}

// Making code writable counts against the limit on data, and so might fail at any time.
static bool can_patch_lazily(void)
{
    struct rlimit data;
    return !sys(getrlimit, RLIMIT_DATA, &data) && data.rlim_cur == RLIM_INFINITY && map_queue() &&
           queue_is_served();
}

long map_patch_file(struct module *module, const struct loaded_file *file, bool may_be_lazy,
                    char *identity)
{
    struct stat status;
    bool is_first_use;
    long patch;
    *identity = '\0';
    if (!sys(fstat, file->descriptor, &status))
        append_identity(identity, &status);
#define FOUND(descriptor) map_patch(module, patch = descriptor, &is_first_use)
    if ((settings.options & OPTION_UNATTENDED &&
         FOUND(open_stored(run_directory, "/" FOLDER_PATCHES, identity, ""))) ||
        FOUND(open_stored(cache_prefix, "", identity, ""))) {
        return patch;
    }
    // One in a cache that cannot be written could not be extended.
    may_be_lazy &= HAS_LAZY_PATCHES;
    bool lazy = may_be_lazy && can_patch_lazily();
    if (lazy &&
        !sys(faccessat, AT_FDCWD, stored_path(cache_prefix, "", identity, LAZY_SUFFIX), W_OK) &&
        FOUND(open_stored(cache_prefix, "", identity, LAZY_SUFFIX))) {
        if (is_first_use)
            ask_to_keep(file->descriptor, identity);
        return patch;
    }
    if (FOUND(ask_for_patch(file->descriptor, file->path, lazy)))
        return patch;
    // It has checks for as long as the process runs only functions that have run before.
    return may_be_lazy && FOUND(open_stored(cache_prefix, "", identity, LAZY_SUFFIX)) ? patch
                                                                                      : -ENOENT;
}

void unmap_patch_file(struct module *module)
{
    if (module->patch)
        sys(munmap, module->patch, mapped_size(patch_of(module)));
    module->patch = 0;
}
