// Points a running process's GOT slots for string functions at their interceptors.
//
// libc's patch makes its resolvers choose the range checks in place of the string functions. In a
// running process they have chosen already, so the slots that hold their choices are changed too.
#include "attach/rebind.h"
#include "attach/request.h"
#include "modules/patches.h"

static struct choice {
    u64 body, check;
} choices[1024];

static u32 collect_choices(const struct module *libc, u32 count)
{
    EACH_EDIT (edit, patch_of(libc)) {
        u64 field = patch_origin(libc) + edit->address, next = field + sizeof(int32_t);
        // The other edits of four bytes are those of calls.
        if (edit->length != sizeof(int32_t) || !is_pc_relative_operand((const u8 *)field) ||
            count == COUNT_OF(choices))
            continue;

        choices[count++] = (struct choice){next + read_rel32(edit->old),
                                           next + read_rel32(edit->new) + stub_slide(libc)};
    }
    return count;
}

static void rebind(u64 *slot, u64 value, bool read_only)
{
    if (read_only && failed(sys(mprotect, (u64)slot & -PAGE, PAGE, READ_WRITE)))
        return;
    *slot = value;
    if (read_only)
        sys(mprotect, (u64)slot & -PAGE, PAGE, PROT_READ);
}

void rebind_string_functions(void)
{
    u32 count = 0;
    EACH_MODULE (module) {
        if (module->loaded && module->traits & TRAIT_LIBC &&
            module->status == MODULE_STATUS_PATCHED)
            count = collect_choices(module, count);
    }
    for (u64 i = 0; i < request->slot_count; i++) {
        u64 entry = ((const u64 *)request->slots)[i];
        u64 *slot = (u64 *)(entry & ~(u64)SLOT_IS_READ_ONLY);
        for (const struct choice *choice = choices; choice < choices + count; choice++)
            if (*slot == choice->body)
                rebind(slot, choice->check, entry & SLOT_IS_READ_ONLY);
    }
}
