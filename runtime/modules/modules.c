// The table of modules. It changes only under the dynamic loader's lock.
#include "modules/modules.h"
#include "journal/journal.h"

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

INLINE bool is_between_parts(const struct module *module, u64 offset)
{
    return HAS_TWO_PARTS && offset >= patch_of(module)->cold && offset < patch_of(module)->cold_at;
}

struct module *module_with_stub(u64 pc)
{
    EACH_LOADED_MODULE (module) {
        u64 size = load_acquire(&module->stubs_size); // which is set last
        if (pc - module->stubs < size && !is_between_parts(module, pc - module->stubs))
            return module;
    }
    return NULL;
}

struct record *describe_module(const struct module *module)
{
    struct record *record = begin_record(RECORD_TYPE_MODULE);
    add_bytes(module, sizeof *module);
    add_bytes((const char *)module->path, text_length((const char *)module->path) + 1);
    add_bytes((const char *)module->note, text_length((const char *)module->note) + 1);
    return record;
}
