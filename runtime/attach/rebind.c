// libc's patch makes its resolvers choose the range checks in place of the string routines. In a
// running process they have chosen already, so the slots that hold their choices are changed too.
#include "attach/rebind.h"
#include "attach/request.h"
#include "modules/modules.h"

static struct choice {
    u64 body, check;
} choices[1024];

static u32 collect_choices(const struct module *libc, u32 count)
{
    const struct patch_header *patch = patch_of(libc);
    const struct edit *edits = (const void *)(libc->patch + patch->edits);
    for (const struct edit *edit = edits; edit < edits + patch->edit_count; edit++) {
        u64 field = libc->bias + edit->address, next = field + sizeof(int32_t);
        // The other edits of four bytes are those of calls.
        if (edit->length != sizeof(int32_t) || !is_pc_relative_operand((const u8 *)field) ||
            count == COUNT_OF(choices))
            continue;
        u64 slide = libc->stubs - libc->bias - patch->stubs_address;
        choices[count++] = (struct choice){next + *(const int32_t *)edit->old,
                                           next + *(const int32_t *)edit->new + slide};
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
    for (u64 index = 1; index < header->module_count; index++) {
        const struct module *module = module_by_index(index);
        if (module->loaded && module->traits & TRAIT_LIBC &&
            module->status == MODULE_STATUS_PATCHED)
            count = collect_choices(module, count);
    }
    for (u64 i = 0; i < request->slot_count; i++) {
        u64 entry = ((const u64 *)request->slots)[i],
            *slot = (u64 *)(entry & ~(u64)SLOT_IS_READ_ONLY);
        for (const struct choice *choice = choices; choice < choices + count; choice++)
            if (*slot == choice->body)
                rebind(slot, choice->check, entry & SLOT_IS_READ_ONLY);
    }
}
