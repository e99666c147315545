// Keeps track of the increments of lazy patches, and finds the one that describes an address.
#include "modules/increments.h"
#include "journal/journal.h"

static struct lazy_state **states; // by module

struct lazy_state *lazy_state_of(const struct module *module)
{
    return HAS_LAZY_PATCHES && module->patch && module->traits & TRAIT_LAZY ? states[module->index]
                                                                            : NULL;
}

static void *take_zeros(u64 size) { return arena_take(&spare_arena, round_up(size, LINE)); }

// A plugin that is loaded again keeps its memory.
bool start_lazy_state(struct module *module, const char *identity)
{
    const struct patch_header *patch = patch_of(module);
    if (!states && !(states = take_zeros(MAX_MODULES * sizeof *states)))
        return false;
    struct lazy_state *lazy = states[module->index];
    u64 size = sizeof *lazy + patch->edit_count * sizeof *lazy->entries;
    u32 capacity = lazy ? lazy->capacity : 0;
    if (capacity >= patch->edit_count) {
        fill_bytes(lazy, 0, size);
    } else {
        capacity = patch->edit_count;
        // Each increment but the first has at least one of the entries.
        if (!(lazy = take_zeros(size + (capacity + 1) * sizeof(u32))))
            return false;
    }
    lazy->capacity = capacity;
    lazy->increments = (u32 *)(lazy->entries + capacity);
    lazy->end = patch->file_size + sizeof(u64);
    lazy->pending = patch->pending;
    append_text(lazy->identity, identity);
    states[module->index] = lazy;
    return true;
}

u64 increments_end(const struct patch_header *patch)
{
    return load_acquire((const u64 *)((const u8 *)patch + patch->file_size));
}

u32 part_count(const struct module *module)
{
    struct lazy_state *lazy = lazy_state_of(module);
    return 1 + (lazy ? load_acquire(&lazy->count) : 0);
}

const struct patch_header *part_of(const struct module *module, u32 number)
{
    return (const void *)(module->patch +
                          (number ? lazy_state_of(module)->increments[number - 1] : 0));
}

const struct patch_header *part_with_stub(const struct module *module, u64 offset)
{
    u32 low = 0;
    for (u32 high = part_count(module); high - low > 1;) {
        u32 middle = low + (high - low) / 2;
        if (part_of(module, middle)->hot_at <= offset)
            low = middle;
        else
            high = middle;
    }
    return part_of(module, low);
}

static bool has_code(const struct patch_header *increment, u64 address)
{
    EACH_IN (struct function_extent, function, increment, functions, function_count)
        if (function->start <= address && address < function->end)
            return true;
    return false;
}

// A function that has edits has either had a jump at its entry, or been in the first increment.
const struct patch_header *part_with_code(const struct module *module, u64 link_time_address)
{
    struct lazy_state *lazy = lazy_state_of(module);
    if (part_count(module) == 1)
        return patch_of(module);
    u32 entries = edits_up_to(patch_of(module), link_time_address);
    u32 offset = entries ? load_acquire(&lazy->entries[entries - 1].increment) : 0;
    const struct patch_header *increment = (const void *)(module->patch + offset);
    return offset && has_code(increment, link_time_address) ? increment : part_of(module, 1);
}

bool has_stubs(const struct module *module, const struct patch_header *part)
{
    struct lazy_state *lazy = lazy_state_of(module);
    return !lazy || !lazy->no_stubs_from || part->hot_at < lazy->no_stubs_from;
}

u32 edits_up_to(const struct patch_header *part, u64 link_time_address)
{
    const struct edit *edits = TABLE_OF(part, edits);
    u32 low = 0;
    for (u32 high = part->edit_count; low < high;) {
        u32 middle = low + (high - low) / 2;
        if (edits[middle].address <= link_time_address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct edit *edit_at(const struct patch_header *part, u64 link_time_address)
{
    const struct edit *edits = TABLE_OF(part, edits);
    u32 count = edits_up_to(part, link_time_address);
    return count && edits[count - 1].address == link_time_address ? edits + count - 1 : NULL;
}

struct lazy_entry *entry_at(const struct module *module, u64 link_time_address)
{
    struct lazy_state *lazy = lazy_state_of(module);
    const struct edit *jump = lazy ? edit_at(patch_of(module), link_time_address) : NULL;
    return jump ? lazy->entries + (jump - (const struct edit *)TABLE_OF(patch_of(module), edits))
                : NULL;
}

void send_progress(const struct module *module)
{
    struct lazy_state *lazy = lazy_state_of(module);
    if (!lazy || muted())
        return;
    lazy->reported_count = lazy->count;
    struct progress progress = {.file_size = module->file_size,
                                .file_mtime_ns = module->file_mtime_ns,
                                .sites = module->sites,
                                .checked = module->checked,
                                .pending = lazy->pending,
                                .traits = module->traits};
    struct record *record = begin_record(RECORD_TYPE_PROGRESS);
    add_bytes(&progress, sizeof progress);
    add_bytes((const char *)module->path, text_length((const char *)module->path) + 1);
    send_record(record);
}

void send_last_progress(void)
{
    EACH_MODULE (module) {
        struct lazy_state *lazy = lazy_state_of(module);
        if (lazy && lazy->reported_count != lazy->count) {
            lock(&report_lock);
            send_progress(module);
            unlock(&report_lock);
        }
    }
}
