// Recognises a sanitizer in a program that is mapped and not yet relocated, by the same signs as
// adidbg/elf/sanitizers.py, which names it in the report.
#include "loader/sanitizers.h"
#include "base/string.h"
#include "loader/dynamic.h"

static bool contains(const char *bytes, u64 size, const char *text)
{
    u64 length = text_length(text);
    for (u64 at = 0; at + length <= size; at++)
        if (bytes[at] == *text && same_bytes(bytes + at, text, length))
            return true;
    return false;
}

// Whether a path, or a list of them, has the name of a shared runtime.
static bool names_sanitizer(const char *paths)
{
    static const char sanitizers[][8] = {"asan", "tsan", "msan", "lsan", "hwasan"};
    u64 length = text_length(paths);
    char name[32];
    for (u64 i = 0; i < COUNT_OF(sanitizers); i++) {
        append_text(append_text(append_text(name, "lib"), sanitizers[i]), ".so");
        if (contains(paths, length, name))
            return true;
        append_text(append_text(name, "libclang_rt."), sanitizers[i]);
        if (contains(paths, length, name))
            return true;
    }
    return false;
}

static bool has_options_variable(const Elf64_Phdr *segments, u32 count, u64 bias)
{
    for (const Elf64_Phdr *segment = segments; segment < segments + count; segment++)
        if (segment->p_type == PT_LOAD && (segment->p_flags & (PF_R | PF_W)) == PF_R &&
            contains((const char *)bias + segment->p_vaddr, segment->p_filesz, "SAN_OPTIONS"))
            return true;
    return false;
}

static const Elf64_Phdr *find_segment(const Elf64_Phdr *segments, u32 count, u32 type)
{
    for (u32 i = 0; i < count; i++)
        if (segments[i].p_type == type)
            return &segments[i];
    return NULL;
}

bool has_sanitizer(const Elf64_Phdr *segments, u32 count, char **environment)
{
    const Elf64_Phdr *table = find_segment(segments, count, PT_PHDR);
    const Elf64_Phdr *dynamic = find_segment(segments, count, PT_DYNAMIC);
    if (!table || !dynamic)
        return false;
    for (; *environment; environment++)
        if (after_prefix(*environment, "LD_PRELOAD=") && names_sanitizer(*environment))
            return true;

    u64 bias = (u64)segments - table->p_vaddr;
    const Elf64_Dyn *entries = (const Elf64_Dyn *)(bias + dynamic->p_vaddr);
    const char *names = dynamic_table(entries, DT_STRTAB, bias);
    u64 size = dynamic_value(entries, DT_STRSZ);
    for (const Elf64_Dyn *entry = entries; entry->d_tag != DT_NULL; entry++)
        if (entry->d_tag == DT_NEEDED && names_sanitizer(names + entry->d_un.d_val))
            return true;
    return contains(names, size, "pvalloc") &&
           (contains(names, size, "mprobe") || contains(names, size, "__hwasan_init")) &&
           has_options_variable(segments, count, bias);
}
