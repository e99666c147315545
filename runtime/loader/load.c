// Adds modules to the table as they are loaded, patches them, and forgets them when they go.
#include <sys/stat.h>

#include "annotations/noaccess.h"
#include "edits/first_call.h"
#include "intercept/intercept.h"
#include "journal/journal.h"
#include "loader/load.h"
#include "loader/weak_symbols.h"
#include "modules/patches.h"
#include "syscalls/hot_patch.h"
#include "syscalls/pool_mappings.h"
#include "unwind/stacks.h"

struct loaded_file file_in_memory(const char *path, const Elf64_Ehdr *head)
{
    return (struct loaded_file){path, (u64)head, (const void *)((u64)head + head->e_phoff),
                                head->e_phnum, -EBADF};
}

const char *absolute_path(long descriptor, const char *name)
{
    static char path[PATH_SIZE];
    long length = read_descriptor_path(descriptor, path, sizeof path - 1);
    if (failed(length))
        return name;
    path[length] = '\0';
    return path;
}

void forget_module(struct module *module)
{
    if (lazy_state_of(module))
        send_last_progress();
    store_release(&module->loaded, false);
    pool_memory_gone(module->start, module->end - module->start);
    noaccess_memory_gone(module->start, module->end - module->start);
    unmap_patch(module);
    forget_unwind_rules();
}

void forget_unmapped_modules(void)
{
    EACH_MODULE (module)
        if (module->loaded && sys(msync, module->start, PAGE, MS_ASYNC) == -ENOMEM)
            forget_module(module);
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
    EACH_SEGMENT (segment, file) {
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
        module.file_mtime_ns = status.st_mtim.tv_sec * SECOND + status.st_mtim.tv_nsec;
    }
    return module;
}

// A plugin that is loaded again and again at one place keeps its entry.
static struct module *find_entry(const struct module *wanted, const char *path)
{
    struct module *same = NULL;
    EACH_MODULE (old) {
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
    // The loader's patch has no checks, and edits only what an emulator cannot do with tags.
    if (HAS_MTE_ENGINE && exempt && settings.options & OPTION_MTE && !failed(file->descriptor))
        apply_patch(module, file);
    module->status = exempt ? MODULE_STATUS_EXEMPT : apply_patch(module, file);
    if (HAS_LAZY_PATCHES && lazy_state_of(module))
        start_lazy_patch(module, file);
    EACH_SEGMENT (segment, file) {
        u64 start = file->bias + segment->p_vaddr;
        if (HAS_LAZY_PATCHES && module->status == MODULE_STATUS_PATCHED &&
            segment->p_type == PT_LOAD && segment->p_flags & PF_X && segment->p_flags & PF_W)
            prepare_code_write(module, start, start + segment->p_memsz, true);
    }

    if (module->patch && !*(const char *)module->note)
        store_release(&module->note, (u64)keep_text(note_of(module)));

    if (module->traits & (TRAIT_OWN_MALLOC | TRAIT_OWN_OPERATORS) ||
        (!exempt && !module->patch)) { // it may have either
        set_state_flag(STATE_OWN_OPERATORS);
    }
    if (!exempt &&
        (module->status != MODULE_STATUS_PATCHED || module->traits & TRAIT_MISSES_REQUESTS))
        distrust_requests();
    if (module->traits & TRAIT_NAMES_LSAN && reads_annotations())
        define_lsan_symbols(file);
    if (module->traits & TRAIT_LIBC)
        set_state_flag(module->status == MODULE_STATUS_PATCHED ? STATE_HEAP_HOOKED
                                                               : STATE_UNTRACKED_BLOCKS);
    if (!exempt && !muted()) {
        lock(&report_lock);
        send_record(describe_module(module));
        send_progress(module);
        unlock(&report_lock);
    }
    return module;
}

// The start of glibc's struct dl_find_object, which older headers lack.
struct found_object {
    u64 flags, start, end, link_map, eh_frame_hdr;
};

// Signal handlers return through the runtime, so cancelling a thread unwinds its frames.
INTERCEPTOR(FIND_OBJECT, pc, found)
{
    if (header->runtime_base != INJECTED_RUNTIME || !in_runtime(pc))
        return ORIGINAL(pc, found);
    const struct module *runtime = module_by_index(RUNTIME_MODULE);
    *(struct found_object *)found = (struct found_object){
        .start = runtime->start, .end = runtime->end, .eh_frame_hdr = runtime->eh_frame_hdr};
    return 0;
}
