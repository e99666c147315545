// Decides whether an access that failed its inline check is an error.
#include "intercept/slow_path.h"
#include "heap/heap.h"
#include "heap/shadow.h"
#include "intercept/instruction_access.h"
#include "marks/copies.h"
#include "marks/unseen.h"
#include "report/report.h"
#include "unwind/site.h"

static NOINLINE void check_range(const struct saved_registers *regs, u64 address, u64 size,
                                 u64 base, u32 operation)
{
    struct access access = checked_access(address, size, operation, VIA_INSTRUCTION, 0);
    if (unlikely(access.bad)) {
        u64 registers[REGISTERS];
        program_registers(regs, registers);
        access.base = recovered_base(registers, original_pc(regs), base);
        report_at_site(regs, &access);
    }
}

static void check_access(const struct saved_registers *regs, const struct site *site,
                         const u64 registers[REGISTERS])
{
    u64 base = site->base == NO_REGISTER ? 0 : registers[site->base];
    u64 index = site->index == NO_REGISTER ? 0 : registers[site->index];
    u64 address = base + index * site->scale + site->displacement, size = site->size;
    if (!may_be_checked(address))
        return;
    if (!in_views(base) && site->scale == 1)
        base = index;
    if (in_views(address)) {
        set_shadow_on_demand(offset_of(address));
        set_shadow_on_demand(offset_of(address - LINE)); // which the check may have looked up
    }

    if (site->kind == SITE_KIND_READ && !site->mask && is_scanning(address, size))
        return;
    if (site->mask) {
        u64 selected = selected_elements(site);
        if (!selected)
            return;
        address += __builtin_ctzl(selected) * site->element;
        size = (64 - __builtin_clzl(selected) - __builtin_ctzl(selected)) * site->element;
    }
    check_range(regs, address, size, base,
                site->kind == SITE_KIND_WRITE ? OPERATION_WRITE : OPERATION_READ);
}

// How many elements an instruction that compares strings will look at.
static u64 elements_compared(const struct site *site, struct string_operands string)
{
    u64 count = 0;
    while (count < string.count) {
        u64 left = string.source + (string.has_source ? count * string.step : 0);
        u64 right = string.destination + count++ * string.step;
        if (first_bad_byte(left, site->size) || first_bad_byte(right, site->size) ||
            same_bytes((void *)left, (void *)right, site->size) != site->mask) {
            break;
        }
    }
    return count;
}

static void check_string_instruction(const struct saved_registers *regs, const struct site *site,
                                     const u64 *registers)
{
    struct string_operands string = string_operands(site, registers, regs->flags);
    if (!may_be_checked(string.destination) && !(string.has_source && in_views(string.source)))
        return;
    u64 count = string.compares ? elements_compared(site, string) : string.count;
    u64 size = min(count, HEAP_LIMIT) * site->size;
    u64 back = string.step < 0 ? size - site->size : 0;
    if (unlikely(marks) && !string.compares) {
        // Where they overlap, this repeats bytes instead of moving them.
        if (string.has_source && string.destination - string.source + size > 2 * size)
            copy_marks(string.destination - back, string.source - back, size);
        else
            mark_written(string.destination - back, size);
    }
    if (string.has_source && !surely_valid(string.source - back, size))
        check_range(regs, string.source - back, size, string.source, OPERATION_READ);
    if (!surely_valid(string.destination - back, size))
        check_range(regs, string.destination - back, size, string.destination,
                    string.compares ? OPERATION_READ : OPERATION_WRITE);
}

NOINLINE void check_site(const struct saved_registers *regs)
{
    const struct site *site = site_of(regs);
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    if (unlikely(marks) && in_views(registers[STACK_POINTER]))
        note_unseen_writer(UNSEEN_STACK_IN_HEAP);
    if (site->kind <= SITE_KIND_WRITE)
        check_access(regs, site, registers);
    else
        check_string_instruction(regs, site, registers);
}
