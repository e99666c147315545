// The slow path: decides about an access that an inline check only suspected.
#include "intercept/slow_path.h"
#include "base/string.h"
#include "heap/heap.h"
#include "report/report.h"
#include "unwind/site.h"

#define DIRECTION_FLAG 0x400

static bool may_have_had(struct slot_ref slot, u32 version)
{
    if (!slot.span)
        return false;
    bool had = SLOT_VERSION(*slot_record(slot.span, slot.index)) == version;
    for (u32 turn = 0; turn < slot.span->depth; turn++)
        had |= SLOT_VERSION(*slot_history(slot.span, slot.index, turn)) == version;
    return had || slot_history(slot.span, slot.index, slot.span->depth - 1)->low;
}

// Unoptimised code adds the index to the pointer before the access, but the index stays in its
// register. It is looked for only where the pointer cannot be a stale one.
static COLD u64 recovered_base(const struct saved_registers *regs, u64 base)
{
    if (!in_views(base) || may_have_had(slot_at(offset_of(base)), version_of(base)))
        return base;
    // Nor where it has just run off a block: then a register that happens to fit would mislead.
    if (!first_bad_byte((base & -LINE) - LINE, 1) || !first_bad_byte((base & -LINE) + LINE, 1))
        return base;
    u64 registers[16];
    program_registers(regs, registers);
    for (u32 i = RAX; i <= RDI; i++) {
        u64 start = base - registers[i];
        if (version_of(start) == version_of(base) && live_size(start))
            return start;
    }
    // Tuned for some processors, gcc keeps the pointer instead: `add %rdx, %rax`.
    u64 kept = registers[RDX];
    if (base == registers[RAX] && version_of(kept) == version_of(base) && live_size(kept))
        return kept;
    return base;
}

static void check_range(const struct saved_registers *regs, u64 address, u64 size, u64 base,
                        u32 operation)
{
    u64 bad = first_forbidden_byte(address, size, operation);
    if (unlikely(bad))
        report_at_site(regs, &(struct access){address, size, bad, recovered_base(regs, base),
                                              operation, VIA_INSTRUCTION, 0, 0});
}

static u64 selected_elements(const struct site *site)
{
    u32 count = site->size / site->element;
    u64 selected = 0;
    if (site->mask & MASK_OPMASK) {
        selected = read_opmask(site->mask & 7);
    } else {
        u8 vector[32];
        read_vector(site->mask & 15, vector);
        for (u32 i = 0; i < count; i++)
            selected |= (u64)(vector[(i + 1) * site->element - 1] >> 7) << i;
    }
    return selected & -1UL >> (64 - count);
}

static void check_access(const struct saved_registers *regs, const struct site *site,
                         const u64 registers[16])
{
    u64 base = site->base == NO_REGISTER ? 0 : registers[site->base];
    u64 index = site->index == NO_REGISTER ? 0 : registers[site->index];
    u64 address = base + index * site->scale + site->displacement, size = site->size;
    if (!in_views(address))
        return;
    if (!in_views(base) && site->scale == 1)
        base = index;
    set_shadow_on_demand(offset_of(address));
    set_shadow_on_demand(offset_of(address - LINE)); // which the check may have looked up instead

    // Code that scans a word at a time reads past a block's end, but never out of its page.
    if (site->kind == SITE_KIND_READ && !site->mask && size >= 8 && !(size & (size - 1)) &&
        address % size == 0 && !first_forbidden_byte(address, 1, OPERATION_READ)) {
        return;
    }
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

// How many elements a repe or repne instruction will look at.
static u64 elements_compared(const struct site *site, const u64 registers[16], long step)
{
    u64 count = 0;
    while (count < registers[RCX]) {
        u64 left =
            site->kind == SITE_KIND_REP_CMPS ? registers[RSI] + count * step : (u64)&registers[RAX];
        u64 right = registers[RDI] + count++ * step;
        if (first_bad_byte(left, site->size) || first_bad_byte(right, site->size) ||
            same_bytes((void *)left, (void *)right, site->size) != site->mask) {
            break;
        }
    }
    return count;
}

static void check_string_instruction(const struct saved_registers *regs, const struct site *site,
                                     const u64 registers[16])
{
    bool has_source = site->kind == SITE_KIND_REP_MOVS || site->kind == SITE_KIND_REP_CMPS;
    bool compares = site->kind == SITE_KIND_REP_CMPS || site->kind == SITE_KIND_REP_SCAS;
    if (!in_views(registers[RDI]) && !(has_source && in_views(registers[RSI])))
        return;
    long step = regs->flags & DIRECTION_FLAG ? -site->size : site->size;
    u64 size =
        min(compares ? elements_compared(site, registers, step) : registers[RCX], HEAP_LIMIT) *
        site->size;
    u64 back = step < 0 ? size - site->size : 0;
    if (has_source)
        check_range(regs, registers[RSI] - back, size, registers[RSI], OPERATION_READ);
    check_range(regs, registers[RDI] - back, size, registers[RDI],
                compares ? OPERATION_READ : OPERATION_WRITE);
}

void check_site(const struct saved_registers *regs, const struct site *site)
{
    u64 registers[16];
    program_registers(regs, registers);
    if (site->kind <= SITE_KIND_WRITE)
        check_access(regs, site, registers);
    else
        check_string_instruction(regs, site, registers);
}
