// The table of modules. It changes only under the dynamic loader's lock.
#include "modules/modules.h"

#include <sys/stat.h>

#include "pools/pools.h"

#define EACH_LOADED_MODULE(module)                                                                 \
    for (struct module *module = module_by_index(load_acquire(&header->module_count) - 1);         \
         module->index; module--)                                                                  \
        if (load_acquire(&module->loaded))

struct module *module_at(u64 pc)
{
    EACH_LOADED_MODULE (module) {
        if (pc >= module->start && pc < module->end)
            return module;
    }
    return NULL;
}

struct module *module_with_stub(u64 pc)
{
    EACH_LOADED_MODULE (module) {
        if (pc - module->stubs < module->stubs_size)
            return module;
    }
    return NULL;
}

void forget_module(struct module *module)
{
    store_release(&module->loaded, false);
    pool_memory_gone(module->start, module->end - module->start);
    unmap_patch(module);
    forget_unwind_rules();
}

struct record *describe_module(const struct module *module)
{
    struct record *record = begin_record(RECORD_TYPE_MODULE);
    add_bytes(module, sizeof *module);
    add_bytes((const char *)module->path, text_length((const char *)module->path) + 1);
    add_bytes((const char *)module->note, text_length((const char *)module->note) + 1);
    return record;
}

static const char *keep_text(const char *text)
{
    char *kept = arena_take(&spare_arena, round_up(text_length(text) + 1, LINE));
    if (!kept)
        return "";
    append_text(kept, text);
    return kept;
}

static struct module measure(const struct loaded_file *file)
{
    struct module module = {.bias = file->bias, .start = -1UL};
    for (const Elf64_Phdr *segment = file->segments; segment < file->segments + file->segment_count;
         segment++) {
        if (segment->p_type == PT_GNU_EH_FRAME)
            module.eh_frame_hdr = file->bias + segment->p_vaddr;
        if (segment->p_type == PT_LOAD) {
            module.start = min(module.start, (file->bias + segment->p_vaddr) & -PAGE);
            module.end = max(module.end, file->bias + segment->p_vaddr + segment->p_memsz);
        }
    }
    struct stat status;
    if (!sys(fstat, file->descriptor, &status)) {
        module.file_size = status.st_size;
        module.file_mtime_ns = status.st_mtim.tv_sec * 1000000000UL + status.st_mtim.tv_nsec;
    }
    return module;
}

// A plugin that is loaded again and again at one place keeps its entry.
static struct module *find_entry(const struct module *wanted, const char *path)
{
    struct module *same = NULL;
    for (struct module *old = module_by_index(1); old < module_by_index(header->module_count);
         old++) {
        if (old->loaded && old->start < wanted->end && wanted->start < old->end)
            forget_module(old);
        if (old->bias == wanted->bias && old->file_size == wanted->file_size &&
            old->file_mtime_ns == wanted->file_mtime_ns &&
            same_text((const char *)old->path, path)) {
            same = old;
        }
    }
    struct module *added = same ? NULL : arena_take(&module_arena, sizeof *added);
    if (added) {
        *added = *wanted;
        added->path = (u64)keep_text(path);
        added->note = (u64) "";
        added->index = header->module_count;
        store_release(&header->module_count, added->index + 1);
    }
    return same ?: added;
}

struct module *add_module(const struct loaded_file *file, bool exempt)
{
    struct module measured = measure(file), *module = find_entry(&measured, file->path);
    if (!module)
        return NULL;
    store_release(&module->loaded, true);
    module->status = exempt ? MODULE_STATUS_EXEMPT : apply_patch(module, file);
    if (module->patch && !*(const char *)module->note)
        module->note = (u64)keep_text((const char *)module->patch + patch_of(module)->note);

    if (module->traits & (TRAIT_OWN_MALLOC | TRAIT_OWN_OPERATORS) ||
        (!exempt && !module->patch)) { // it may have either
        set_state_flag(STATE_OWN_OPERATORS);
    }
    if (module->traits & TRAIT_LIBC)
        set_state_flag(module->status == MODULE_STATUS_PATCHED ? STATE_HEAP_HOOKED
                                                               : STATE_UNTRACKED_BLOCKS);
    if (!exempt && !muted()) {
        lock(&report_lock);
        send_record(describe_module(module));
        unlock(&report_lock);
    }
    return module;
}
