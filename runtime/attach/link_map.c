// Finds the modules of a process that has no audit library, in the dynamic loader's lists.
#include <fcntl.h>
#include <link.h>

#include "attach/link_map.h"
#include "attach/request.h"
#include "loader/load.h"
#include "loader/rtld_audit.h"

// glibc has had the last field since 2.35, when r_version became 2.
struct namespace_list {
    struct r_debug namespace;
    const struct namespace_list *next;
};

static u32 discovery, patched_in[MAX_MODULES];

bool newly_patched(const struct module *module)
{
    return module && patched_in[module->index] == discovery;
}

static void discover(struct loaded_file file, bool exempt)
{
    long descriptor = file.descriptor = sys(openat, AT_FDCWD, file.path, O_RDONLY | O_CLOEXEC);
    file.path = absolute_path(descriptor, file.path);
    const struct module *module = add_module(&file, exempt);
    if (module && module->status == MODULE_STATUS_PATCHED)
        patched_in[module->index] = discovery;
    if (!failed(descriptor))
        sys(close, descriptor);
}

// The headers in memory are used, since the file may have been replaced since it was loaded.
static void discover_library(const struct link_map *map)
{
    const Elf64_Ehdr *head = (const void *)map->l_addr;
    if (!module_at((u64)map->l_ld) && readable(map->l_addr, sizeof *head) &&
        same_bytes(head, ELFMAG, SELFMAG)) {
        discover(file_in_memory(map->l_name, head),
                 map->l_addr == process.vdso || map->l_addr == process.loader);
    }
}

void discover_modules(void)
{
    discovery++;
    if (!module_at((u64)process.segments))
        discover((struct loaded_file){"/proc/self/exe", request->program_bias, process.segments,
                                      process.segment_count, -EBADF},
                 false);
    if (!process.loader) {
        if (process.vdso && !module_at(process.vdso))
            discover(file_in_memory("linux-vdso.so.1", (const void *)process.vdso), true);
        return;
    }
    for (const struct namespace_list *list = (const void *)&_r_debug; list;
         list = list->namespace.r_version >= 2 ? list->next : NULL)
        for (const struct link_map *map = list->namespace.r_map; map; map = map->l_next)
            discover_library(map);
}

static bool is_consistent(void)
{
    for (const struct namespace_list *list = (const void *)&_r_debug; list;
         list = list->namespace.r_version >= 2 ? list->next : NULL)
        if (list->namespace.r_state != RT_CONSISTENT)
            return false;
    return true;
}

// The loader comes here in place of its hook for debuggers, or from within that, with its lock
// held. A new library has run none of its constructors yet.
EXPORTED void adi_loader_hook(void)
{
    static bool inside; // asking a debugger to write edits calls the loader's hook again
    if (has_jump_after_return((const u8 *)_r_debug.r_brk)) // the calls skip its `ret`
        ((void (*)(void))_r_debug.r_brk)();
    if (!started || inside || !is_consistent())
        return;
    inside = true;
    forget_unmapped_modules();
    if (!muted())
        discover_modules();
    inside = false;
}
