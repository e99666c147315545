// Gives a module LeakSanitizer's functions, where it has weak references to them.
//
// The runtime is in a namespace of its own, where no lookup finds it. But the loader looks up no
// hidden symbol: it binds that to the module's own entry, so the entry is made to say where to go.
#include "loader/weak_symbols.h"
#include "loader/dynamic.h"
#include "loader/lsan.h"

static void define(const struct loaded_file *file, Elf64_Sym *symbol, u64 function)
{
    EACH_SEGMENT (segment, file) {
        if (segment->p_type != PT_LOAD ||
            (u64)symbol - file->bias - segment->p_vaddr >= segment->p_filesz)
            continue;
        u64 page = (u64)symbol & -PAGE, size = (u64)(symbol + 1) - page;
        int protection = PROT_READ | (segment->p_flags & PF_X ? PROT_EXEC : 0);
        if (failed(sys(mprotect, page, size, READ_WRITE)))
            return;
        symbol->st_other = STV_HIDDEN;
        symbol->st_shndx = 1; // any section, so that the bias is added
        symbol->st_value = function - file->bias;
        sys(mprotect, page, size, protection | (segment->p_flags & PF_W ? PROT_WRITE : 0));
    }
}

static void define_in(const struct loaded_file *file, const Elf64_Dyn *entries, long table,
                      long size)
{
    const Elf64_Rela *relocations = dynamic_table(entries, table, file->bias);
    Elf64_Sym *symbols = dynamic_table(entries, DT_SYMTAB, file->bias);
    const char *names = dynamic_table(entries, DT_STRTAB, file->bias);
    for (u64 i = 0; i < dynamic_value(entries, size) / sizeof *relocations; i++) {
        Elf64_Sym *symbol = &symbols[ELF64_R_SYM(relocations[i].r_info)];
        bool is_wanted = ELF64_ST_BIND(symbol->st_info) == STB_WEAK && !symbol->st_shndx;
        u64 function = is_wanted ? lsan_function(names + symbol->st_name) : 0;
        if (function)
            define(file, symbol, function);
    }
}

void define_lsan_symbols(const struct loaded_file *file)
{
    EACH_SEGMENT (segment, file) {
        if (segment->p_type == PT_DYNAMIC) {
            const Elf64_Dyn *entries = (const void *)(file->bias + segment->p_vaddr);
            define_in(file, entries, DT_RELA, DT_RELASZ);
            define_in(file, entries, DT_JMPREL, DT_PLTRELSZ);
        }
    }
}
