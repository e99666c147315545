// Works out the memory that an instruction accesses, from its encoding and the registers.
#include "arch/aarch64/accesses.h"
#include "arch/aarch64/cpu.h"

struct decoding {
    u32 word;
    const struct machine_state *state;
    operand_visitor *visit;
    void *context;
};

#define BITS(lowest, width) field(d->word, lowest, width)
#define SIGNED(lowest, width) signed_field(d->word, lowest, width)
#define IS(mask, value) ((d->word & (mask)) == (value))

INLINE u64 base_of(const struct decoding *d) { return d->state->registers[BITS(5, 5)]; }

// Where 31 is the zero register.
INLINE u64 register_at(const struct decoding *d, u32 lowest)
{
    return BITS(lowest, 5) == STACK_POINTER ? 0 : d->state->registers[BITS(lowest, 5)];
}

static bool range(const struct decoding *d, u64 address, u64 size, bool writes)
{
    return d->visit(&(struct operand){address, size, base_of(d), 0, writes, false}, d->context);
}

static bool word(const struct decoding *d, long offset, u64 size, bool writes)
{
    struct operand operand = {base_of(d) + offset, size, base_of(d), 0, writes, true};
    return d->visit(&operand, d->context);
}

static void single_register(const struct decoding *d)
{
    bool is_vector = BITS(26, 1);
    u32 opcode = BITS(22, 2), scale = is_vector && opcode & 2 ? 4 : BITS(30, 2);
    bool writes = is_vector ? !(opcode & 1) : !opcode;
    if (!is_vector && scale == 3 && opcode == 2)
        return; // a prefetch
    if (BITS(24, 2) == 1 && BITS(29, 1)) {
        word(d, BITS(10, 12) << scale, 1 << scale, writes);
    } else if (!BITS(21, 1)) {
        word(d, BITS(10, 2) == 1 ? 0 : SIGNED(12, 9), 1 << scale, writes);
    } else {
        u64 index = register_at(d, 16), shift = BITS(12, 1) ? scale : 0;
        if (!BITS(13, 1))
            index = BITS(15, 1) ? (u64)(int32_t)index : (u32)index;
        struct operand operand = {
            base_of(d) + (index << shift), 1 << scale, base_of(d), shift ? 0 : index, writes, true};
        d->visit(&operand, d->context);
    }
}

// A load is of two neighbouring fields as often as not, so the second must be valid by itself.
static void pair(const struct decoding *d)
{
    bool is_vector = BITS(26, 1), loads = BITS(22, 1);
    bool stores_tag = !is_vector && !loads && BITS(30, 2) == 1;
    u64 size = is_vector ? 4 << BITS(30, 2) : BITS(31, 1) || stores_tag ? 8 : 4;
    long offset = BITS(23, 2) == 1 ? 0 : SIGNED(15, 7) * (long)size * (1 + stores_tag);
    if (!loads)
        word(d, offset, 2 * size, true);
    else if (!word(d, offset, size, false))
        word(d, offset + size, size, false);
}

// An exclusive load counts as its store, which has no check of its own.
static void exclusive_or_ordered(const struct decoding *d)
{
    bool is_ordered = BITS(23, 1), is_pair = !is_ordered && BITS(21, 1);
    u64 size = is_pair ? 8 << BITS(30, 1) : 1 << BITS(30, 2);
    range(d, base_of(d), size, !(is_ordered && !BITS(21, 1) && BITS(22, 1)));
}

static void atomic(const struct decoding *d)
{
    enum { SWAP = 8, LOAD_ACQUIRE = 12, LOAD_64_BYTES = 13 };
    u32 opcode = BITS(12, 4);
    bool is_wide = opcode > SWAP && opcode != LOAD_ACQUIRE && BITS(30, 2) == 3;
    range(d, base_of(d), is_wide ? 64 : 1 << BITS(30, 2),
          opcode != LOAD_ACQUIRE && opcode != LOAD_64_BYTES);
}

static void structures(const struct decoding *d)
{
    static const u8 REGISTER_COUNTS[16] = {[0] = 4, [2] = 4, [4] = 3, [6] = 3, 1, 2, [10] = 2};
    u32 scale = BITS(14, 2);
    if (scale == 3 || (scale == 2 && BITS(10, 1)))
        scale = scale == 3 ? BITS(10, 2) : 3;
    u64 size = BITS(24, 1) ? ((BITS(13, 1) << 1 | BITS(21, 1)) + 1) << scale
                           : (u32)REGISTER_COUNTS[BITS(12, 4)] * (8 << BITS(30, 1));
    word(d, 0, size, !BITS(22, 1));
}

// Only at the first of the three instructions do the registers have the same meaning everywhere.
static bool copy_or_set(const struct decoding *d)
{
    bool sets = BITS(22, 2) == 3;
    if (sets ? BITS(14, 2) : BITS(22, 2))
        return false;
    u64 to = register_at(d, 0), from = register_at(d, 16), size = register_at(d, 5);
    if (!sets)
        d->visit(&(struct operand){.address = from, .size = size, .base = from}, d->context);
    d->visit(&(struct operand){.address = to, .size = size, .base = to, .writes = true},
             d->context);
    return true;
}

// Sizes are logarithms of bytes: of an element in the vector, and of what it has in memory.
static bool is_active(const struct decoding *d, u64 element, u32 element_size)
{
    u64 length = d->state->vector_length, bit = element << element_size;
    return d->state->vectors[32 * length + BITS(10, 3) * length / 8 + bit / 8] >> bit % 8 & 1;
}

struct elements {
    u32 size;   // as above
    u64 stride; // the bytes of memory for each
    u64 count;  // 0 for a whole vector's
    bool writes;
    bool only_first; // the rest may fail without a fault
};

INLINE u64 count_of(const struct decoding *d, struct elements each)
{
    return each.count ?: d->state->vector_length >> each.size;
}

static void contiguous(const struct decoding *d, u64 offset, struct elements each)
{
    for (u64 first = 0, end; first < count_of(d, each); first = end + 1) {
        for (end = first; end < count_of(d, each) && is_active(d, end, each.size);)
            end++;
        u64 size = (each.only_first ? 1 : end - first) * each.stride;
        if (end > first &&
            (range(d, base_of(d) + offset + first * each.stride, size, each.writes) ||
             each.only_first))
            return;
    }
}

// With an offset in a register, or else in vectors.
static void contiguous_at_offset(const struct decoding *d, bool by_register, u32 memory_size,
                                 struct elements each)
{
    contiguous(d,
               by_register ? register_at(d, 16) << memory_size
                           : SIGNED(16, 4) * count_of(d, each) * each.stride,
               each);
}

// The sizes in memory and in the vector that a load's four bits of type stand for.
INLINE u32 memory_size_of(u32 type) { return type % 4 >= type / 4 ? type / 4 : 3 - type / 4; }
INLINE u32 element_size_of(u32 type) { return type % 4 >= type / 4 ? type % 4 : 3 - type % 4; }

static void sve_structures(const struct decoding *d, bool by_register, bool writes)
{
    u32 size = BITS(23, 2);
    contiguous_at_offset(d, by_register, size,
                         (struct elements){size, (BITS(21, 2) + 1) << size, .writes = writes});
}

static void sve_whole_register(const struct decoding *d, bool writes)
{
    u64 size = d->state->vector_length / (BITS(14, 1) ? 1 : 8);
    range(d, base_of(d) + (SIGNED(16, 6) * 8 + BITS(10, 3)) * size, size, writes);
}

enum offsets { UNSIGNED_32, SIGNED_32, WHOLE };

// Each address is `scalar` plus an element of the vector whose number is at `lowest`.
static void scattered(const struct decoding *d, u64 scalar, u32 lowest, enum offsets kind,
                      u32 shift, struct elements each)
{
    const u8 *vector = d->state->vectors + BITS(lowest, 5) * d->state->vector_length;
    for (u64 i = 0; i < count_of(d, each); i++) {
        const void *element = vector + (i << each.size);
        u64 offset = kind == WHOLE       ? *(const u64 *)element
                     : kind == SIGNED_32 ? (u64) * (const int32_t *)element
                                         : *(const u32 *)element;
        struct operand operand = {scalar + (offset << shift), each.stride, scalar,
                                  shift ? 0 : offset,         each.writes, false};
        if (is_active(d, i, each.size) && (d->visit(&operand, d->context) || each.only_first))
            return;
    }
}

static void sve_contiguous_load(const struct decoding *d)
{
    u32 form = BITS(13, 3), type = BITS(21, 4), size = BITS(23, 2);
    struct elements each = {element_size_of(type), 1 << memory_size_of(type),
                            .only_first = form == 3};
    if (form <= 1) {
        each = (struct elements){size, 1 << size, .count = 16 << BITS(21, 1) >> size};
        contiguous_at_offset(d, !form, size, each);
    } else if (form >= 6) {
        sve_structures(d, form == 6, false);
    } else if (form <= 3 || (form == 5 && !BITS(20, 1))) { // the other never faults
        contiguous_at_offset(d, form <= 3, memory_size_of(type), each);
    }
}

static void sve_broadcast(const struct decoding *d)
{
    u32 type = BITS(23, 2) << 2 | BITS(13, 2), size = 1 << memory_size_of(type);
    for (u64 i = 0; i < d->state->vector_length >> element_size_of(type); i++) {
        if (is_active(d, i, element_size_of(type))) {
            range(d, base_of(d) + BITS(16, 6) * size, size, false);
            return;
        }
    }
}

static void sve_gather(const struct decoding *d)
{
    bool is_wide = BITS(30, 1);
    u32 size = BITS(23, 2), shift = BITS(21, 1) ? size : 0;
    struct elements each = {2 + is_wide, 1 << size, .only_first = BITS(13, 1)};
    enum offsets whole = is_wide ? WHOLE : UNSIGNED_32;
    if (!is_wide && !BITS(15, 1) && size == 3) {
        if (!BITS(22, 1)) // or else it is a prefetch
            sve_whole_register(d, false);
    } else if (!is_wide && BITS(15, 1) && BITS(22, 1)) {
        sve_broadcast(d);
    } else if (!BITS(15, 1) || BITS(22, 1)) {
        if (size || !BITS(21, 1)) // likewise
            scattered(d, base_of(d), 16, BITS(15, 1) ? WHOLE : BITS(22, 1), shift, each);
    } else if (BITS(21, 1)) {
        scattered(d, BITS(16, 5) << size, 5, whole, 0, each);
    } else if (!BITS(is_wide ? 13 : 14, 1)) {
        each.only_first = false;
        scattered(d, register_at(d, 16), 5, whole, 0, each);
    }
}

static void sve_store(const struct decoding *d)
{
    u32 form = BITS(13, 3), size = BITS(23, 2), shift = BITS(21, 1) ? size : 0;
    struct elements each = {BITS(22, 1) ? 2 : 3, 1 << size, .writes = true};
    if (BITS(22, 3) == 6 && (form == 0 || form == 2)) {
        sve_whole_register(d, true);
    } else if (form == 2 || (form == 7 && !BITS(20, 1))) {
        each.size = BITS(21, 2);
        contiguous_at_offset(d, form == 2, size, each);
    } else if (form == 3 || form == 7) {
        sve_structures(d, form == 3, true);
    } else if (form == 1) {
        scattered(d, register_at(d, 16), 5, BITS(22, 1) ? UNSIGNED_32 : WHOLE, 0, each);
    } else if (form == 4 || form == 6) {
        scattered(d, base_of(d), 16, BITS(14, 1), shift, each);
    } else if (form == 5) {
        each.size = BITS(21, 2) == 3 ? 2 : 3;
        if (BITS(22, 1))
            scattered(d, BITS(16, 5) << size, 5, BITS(21, 1) ? UNSIGNED_32 : WHOLE, 0, each);
        else
            scattered(d, base_of(d), 16, WHOLE, shift, each);
    }
}

static bool sve(const struct decoding *d)
{
    if (!d->state->vectors || !BITS(31, 1))
        return false;
    (BITS(29, 2) == 1 ? sve_contiguous_load : BITS(29, 2) == 3 ? sve_store : sve_gather)(d);
    return true;
}

bool each_operand(u32 instruction, const struct machine_state *state, operand_visitor *visit,
                  void *context)
{
    const struct decoding *d = &(struct decoding){instruction, state, visit, context};
    if (IS(0x3b000000, 0x39000000) || IS(0x3b200000, 0x38000000) || IS(0x3b200c00, 0x38200800) ||
        IS(0x3f200c00, 0x19000000)) {
        single_register(d);
    } else if (IS(0x3a000000, 0x28000000)) {
        pair(d);
    } else if (IS(0x3f000000, 0x08000000)) {
        exclusive_or_ordered(d);
    } else if (IS(0x3f200c00, 0x38200000)) {
        atomic(d);
    } else if (IS(0xff200c00, 0x19200000)) { // an atomic operation on a pair
        range(d, base_of(d), 16, true);
    } else if (IS(0xbe000000, 0x0c000000)) {
        structures(d);
    } else if (IS(0xff200400, 0xf8200400)) { // through a signed pointer
        u64 base = plain_data_address(base_of(d));
        long offset = 8 * (SIGNED(22, 1) * 512 + BITS(12, 9));
        visit(&(struct operand){base + offset, 8, base, 0, false, true}, context);
    } else if (IS(0xffffffe0, 0xd50b7420)) { // dc zva
        u64 base = register_at(d, 0), size = zeroed_block_size();
        visit(&(struct operand){base & -size, size, base, 0, true, false}, context);
    } else {
        return IS(0xfb200c00, 0x19000400) ? copy_or_set(d) : is_sve(instruction) && sve(d);
    }
    return true;
}
