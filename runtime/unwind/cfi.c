// Reads call frame information in place, for the two registers that a walk needs.
#include "unwind/cfi.h"
#include "modules/modules.h"

enum {
    CFA_NOP,
    CFA_SET_LOC,
    CFA_ADVANCE_1,
    CFA_ADVANCE_2,
    CFA_ADVANCE_4,
    CFA_OFFSET_EXTENDED,
    CFA_RESTORE_EXTENDED,
    CFA_UNDEFINED,
    CFA_SAME_VALUE,
    CFA_REGISTER,
    CFA_REMEMBER_STATE,
    CFA_RESTORE_STATE,
    CFA_DEF_CFA,
    CFA_DEF_CFA_REGISTER,
    CFA_DEF_CFA_OFFSET,
    CFA_DEF_CFA_EXPRESSION,
    CFA_EXPRESSION,
    CFA_OFFSET_EXTENDED_SF,
    CFA_DEF_CFA_SF,
    CFA_DEF_CFA_OFFSET_SF,
    CFA_VAL_OFFSET,
    CFA_VAL_OFFSET_SF,
    CFA_VAL_EXPRESSION,
    CFA_NEGATE_RA_STATE = 0x2d, // whether the return address is signed
    CFA_GNU_ARGS_SIZE,
    CFA_ADVANCE = 0x40,
    CFA_OFFSET = 0x80,
    CFA_RESTORE = 0xc0, // with an operand in the low bits
};

enum { OP_DEREF = 0x06, OP_BREG_FP = 0x70 + DWARF_FP };

enum {
    POINTER_UDATA4 = 0x03,
    POINTER_SDATA4 = 0x0b,
    POINTER_PCREL = 0x10,
    POINTER_DATAREL = 0x30,
};

static u64 take(const u8 **at, u32 size)
{
    u64 value = 0;
    for (u32 i = 0; i < size; i++)
        value |= (u64) * (*at)++ << 8 * i;
    return value;
}

static long take_leb(const u8 **at, bool is_signed)
{
    u64 value = 0;
    for (u32 shift = 0; shift < 63;) {
        u8 byte = *(*at)++;
        value |= (u64)(byte & 0x7f) << shift;
        shift += 7;
        if (!(byte & 0x80))
            return is_signed && byte & 0x40 ? value | -1UL << shift : value;
    }
    return value;
}

static u32 pointer_size(u8 encoding)
{
    return (encoding & 7) == POINTER_UDATA4 ? 4 : (encoding & 7) == 2 ? 2 : 8;
}

#define LOST 1

struct frame_rules {
    long offset, saved_fp, saved_pc; // the last two from the cfa; 0 if unchanged, or LOST
    u8 base;
    bool realigned, unknown;
};

struct program {
    u64 location, target;
    long code_factor, data_factor;
    struct frame_rules row, initial, remembered[4];
    u32 depth;
};

static void set_saved(struct program *program, u64 dwarf_register, long offset)
{
    if (dwarf_register == DWARF_FP)
        program->row.saved_fp = offset == LOST ? 0 : offset;
    if (dwarf_register == DWARF_PC)
        program->row.saved_pc = offset;
}

static void restore(struct program *program, u64 dwarf_register)
{
    set_saved(program, dwarf_register,
              dwarf_register == DWARF_PC ? program->initial.saved_pc : program->initial.saved_fp);
}

static void define_by_expression(struct frame_rules *row, const u8 *at, const u8 *end)
{
    row->realigned = *at++ == OP_BREG_FP;
    row->offset = take_leb(&at, true);
    row->unknown = !row->realigned || at + 1 != end || *at != OP_DEREF;
}

static void run(struct program *program, const u8 *at, const u8 *end)
{
    struct frame_rules *row = &program->row;
    while (at < end && program->location <= program->target) {
        u8 code = *at++, small = code & 0x3f;
        u64 operand, size;
        switch (code & 0xc0 ?: code) {
        case CFA_ADVANCE:
            program->location += small * program->code_factor;
            break;
        case CFA_ADVANCE_1:
        case CFA_ADVANCE_2:
        case CFA_ADVANCE_4:
            program->location += take(&at, 1 << (code - CFA_ADVANCE_1)) * program->code_factor;
            break;
        case CFA_OFFSET:
            set_saved(program, small, take_leb(&at, false) * program->data_factor);
            break;
        case CFA_OFFSET_EXTENDED:
        case CFA_OFFSET_EXTENDED_SF:
            operand = take_leb(&at, false);
            set_saved(program, operand,
                      take_leb(&at, code == CFA_OFFSET_EXTENDED_SF) * program->data_factor);
            break;
        case CFA_RESTORE:
            restore(program, small);
            break;
        case CFA_RESTORE_EXTENDED:
            restore(program, take_leb(&at, false));
            break;
        case CFA_UNDEFINED:
        case CFA_SAME_VALUE:
            set_saved(program, take_leb(&at, false), code == CFA_UNDEFINED ? LOST : 0);
            break;
        case CFA_REGISTER:
        case CFA_VAL_OFFSET:
        case CFA_VAL_OFFSET_SF:
            set_saved(program, take_leb(&at, false), LOST);
            take_leb(&at, false);
            break;
        case CFA_EXPRESSION:
        case CFA_VAL_EXPRESSION:
            set_saved(program, take_leb(&at, false), LOST);
            size = take_leb(&at, false);
            at += size;
            break;
        case CFA_REMEMBER_STATE:
            program->remembered[program->depth++ % COUNT_OF(program->remembered)] = *row;
            break;
        case CFA_RESTORE_STATE:
            *row = program->remembered[--program->depth % COUNT_OF(program->remembered)];
            break;
        case CFA_DEF_CFA:
        case CFA_DEF_CFA_SF:
        case CFA_DEF_CFA_REGISTER:
            row->base = take_leb(&at, false);
            row->realigned = row->unknown = false;
            if (code != CFA_DEF_CFA_REGISTER)
                row->offset = code == CFA_DEF_CFA ? take_leb(&at, false)
                                                  : take_leb(&at, true) * program->data_factor;
            break;
        case CFA_DEF_CFA_OFFSET:
            row->offset = take_leb(&at, false);
            break;
        case CFA_DEF_CFA_OFFSET_SF:
            row->offset = take_leb(&at, true) * program->data_factor;
            break;
        case CFA_DEF_CFA_EXPRESSION:
            size = take_leb(&at, false);
            define_by_expression(row, at, at + size);
            at += size;
            break;
        case CFA_GNU_ARGS_SIZE:
            take_leb(&at, false);
            break;
        case CFA_NEGATE_RA_STATE:
        case CFA_NOP:
            break;
        default:
            row->unknown = true;
            return;
        }
    }
}

// The last FDE that starts at or before the pc, by the header's sorted table.
static const u8 *search_fde(u64 hdr, u64 base, u64 pc, u64 *start)
{
    const u8 *at = (const u8 *)hdr;
    if (at[0] != 1 || pointer_size(at[1]) != 4 || at[2] != POINTER_UDATA4 ||
        at[3] != (POINTER_DATAREL | POINTER_SDATA4)) {
        return NULL;
    }
    const int32_t(*entries)[2] = (const void *)(at + 12);
    u32 low = 0, high = *(const u32 *)(at + 8);
    while (low < high) {
        u32 middle = low + (high - low) / 2;
        if (base + entries[middle][0] <= pc)
            low = middle + 1;
        else
            high = middle;
    }
    if (!low)
        return NULL;
    *start = base + entries[low - 1][0];
    long place = entries[low - 1][1];
    return place < 0 && base != hdr ? at - place : (const u8 *)base + place;
}

// Functions do not overlap, so of the module's table and the patch's the later start decides.
static const u8 *find_fde(const struct module *module, u64 pc, u64 *start)
{
    u64 hdr = module->eh_frame_hdr, added_start = 0;
    const u8 *loaded = hdr ? search_fde(hdr, hdr, pc, start) : NULL;
    u32 index = module->patch ? patch_of(module)->frame_index : 0;
    const u8 *added =
        index ? search_fde(module->patch + index, module->bias, pc, &added_start) : NULL;
    if (!added || (loaded && *start > added_start))
        return loaded;
    *start = added_start;
    return added;
}

static enum frame_kind evaluate(struct program *program, const u8 *fde)
{
    const u8 *fde_end = fde + 4 + *(const u32 *)fde, *cie = fde + 4 - *(const u32 *)(fde + 4);
    const u8 *cie_end = cie + 4 + *(const u32 *)cie;
    const char *augmentation = (const char *)cie + 9;
    const u8 *at = (const u8 *)augmentation + text_length(augmentation) + 1;
    program->code_factor = take_leb(&at, false);
    program->data_factor = take_leb(&at, true);
    at++; // the return address column

    u8 encoding = 0;
    bool is_signal = false;
    if (*augmentation == 'z') {
        u64 size = take_leb(&at, false);
        const u8 *data = at;
        at += size;
        for (const char *letter = augmentation + 1; *letter; letter++) {
            if (*letter == 'R')
                encoding = *data;
            is_signal |= *letter == 'S';
            data += *letter == 'P' ? 1 + pointer_size(*data) : *letter == 'R' || *letter == 'L';
        }
    }

    const u8 *body = fde + 8 + pointer_size(encoding);
    if (program->target - program->location >= take(&body, pointer_size(encoding)))
        return FRAME_LAST;
    if (is_signal)
        return FRAME_SIGNAL;
    if (*augmentation == 'z') {
        u64 size = take_leb(&body, false);
        body += size;
    }
    run(program, at, cie_end);
    program->initial = program->row;
    run(program, body, fde_end);

    const struct frame_rules *row = &program->row;
    if (row->unknown || row->saved_pc > 0 || row->saved_fp > 0)
        return FRAME_LAST;
    if (row->realigned)
        return FRAME_REALIGNED;
    return row->base == DWARF_SP ? FRAME_BY_SP : row->base == DWARF_FP ? FRAME_BY_FP : FRAME_LAST;
}

// False if it does not fit.
static bool pack(union rule *rule, const struct frame_rules *row)
{
#if HAS_LINK_REGISTER
    rule->words = row->offset / 8;
    rule->saved_pc = -row->saved_pc / 8;
    rule->saved_fp = row->saved_fp ? (row->saved_pc - row->saved_fp) / 8 : 0;
#else
    rule->offset = row->offset;
    rule->saved_fp = -row->saved_fp / 8;
#endif
    return offset_in(*rule) == row->offset && pc_depth(*rule) == (u64)-row->saved_pc &&
           (!row->saved_fp || fp_depth(*rule) == (u64)-row->saved_fp);
}

union rule find_rule(u64 pc)
{
    union rule rule = {.word = 0};
    const struct module *module = module_at(pc);
    if (!module)
        return rule;
    struct program program = {.target = pc};
    const u8 *fde = find_fde(module, pc, &program.location);
    rule.module = module->index;
    rule.kind = fde ? evaluate(&program, fde) : FRAME_LAST;
    if (rule.kind != FRAME_SIGNAL && !pack(&rule, &program.row))
        rule.kind = FRAME_LAST;
    return rule;
}
