// Recognises a stack that has been walked before, by a digest of the words that the walk read.
//
// The caller's pc and sp lead to a few shapes, each of which says where earlier walks found their
// words. Those can all be read at once, since their pages were readable in this epoch. The digest
// then leads to the stack. It has 41 bits, so a new stack is all but never taken for an old one.
#include "unwind/stack_cache.h"
#include "base/state.h"
#include "unwind/stack_pages.h"
#include "unwind/stacks.h"

#define SHAPE_BITS 10
#define SHAPES (1 << SHAPE_BITS)
#define WAYS 4
#define MATCHES_PER_SWAP 64
#define NEAR_WORDS 23 // as many as the default number of frames needs
#define PAIR_BITS 11
#define ID_BITS (64 - SLOT_ALLOCATED_SHIFT)
#define ID_MASK ((1UL << ID_BITS) - 1)

// Most stacks need no more than this one line of the processor's cache.
struct shape {
    u64 key;
    u64 latest; // the stack that it last matched: a digest, above an id
    u8 near_count;
    u8 extras;            // twice the number of far words, plus 1 if the walk used the caller's fp
    u16 near[NEAR_WORDS]; // as in struct dependencies; those left over add nothing new
};
_Static_assert(sizeof(struct shape) == 64, "a shape is one line");

struct stack_table {
    struct shape shapes[SHAPES];
    u64 earlier[1 << PAIR_BITS][2]; // as `latest`, with the shape's serial in the digest
    u64 used[SHAPES / 64];
    u32 last_serial, serials[SHAPES];
    u32 far[SHAPES][MAX_DEPENDENCIES]; // the words that are not near
} __attribute__((aligned(64)));

INLINE u64 key_of(const u64 *frame) { return scramble(caller_sp(frame)) + caller_pc(frame); }
INLINE u32 index_of(const u64 *frame) // of the first way
{
    return scramble(caller_pc(frame) + 8 * caller_sp(frame)) >> (64 - SHAPE_BITS);
}

// The factors are unrelated, so that changes to two words do not cancel.
#define ADD_WORD(sum, index, factor)                                                               \
    (sum += stack_word_times(base + shape->near[index], factor), keep_in_order(sum))
#define ADD_TWO(index, a, b) (ADD_WORD(even, index, a), ADD_WORD(odd, index + 1, b))
#define ADD_FOUR(index, a, b, c, d) (ADD_TWO(index, a, b), ADD_TWO(index + 2, c, d))

// Its low bits are 0, to leave room for an id.
INLINE u64 digest_of(const struct stack_table *table, u32 index, const u64 *frame)
{
    const struct shape *shape = &table->shapes[index];
    const u64 *base = (const u64 *)caller_words(frame);
    u64 even = 0, odd = 0;
    ADD_FOUR(0, 0x6a09e667, 0x5db3d743, 0x478dde6f, 0x54a9fea7);
    ADD_TWO(4, 0x6a21ca4f, 0x7360ad11);
    ADD_WORD(even, 6, 0x41f83d9b);
    if (shape->near_count > 7) {
        ADD_FOUR(7, 0x4cbbb9dd, 0x5629a293, 0x5915901b, 0x6152fecd);
        if (shape->near_count > 11) {
            ADD_FOUR(11, 0x66733267, 0x68eb44a9, 0x6db0c2e1, 0x747b5481);
            ADD_FOUR(15, 0x7ae5f915, 0x7cf6c85d, 0x417b9a3b, 0x4368c7e7);
            ADD_FOUR(19, 0x445a3e99, 0x471ac5b1, 0x48e1f2d5, 0x4b78c34f);
        }
    }
    if (unlikely(shape->extras)) {
        odd = scramble(odd) + (shape->extras & 1 ? caller_fp(frame) : 0);
        for (u32 i = 0; i < shape->extras / 2; i++)
            odd = scramble(odd) + stack_word((u64)(base + table->far[index][i]));
    }
    return (even + odd) << ID_BITS;
}

INLINE u64 salted(const struct stack_table *table, u32 index, u64 digest)
{
    return digest + (scramble(table->serials[index]) & ~ID_MASK);
}
INLINE u64 *pair_of(struct stack_table *table, u64 salted_digest)
{
    return table->earlier[scramble(salted_digest) >> (64 - PAIR_BITS)];
}

static bool has_shape(const struct stack_table *table, u32 index, const struct shape *wanted,
                      const u32 *far)
{
    const struct shape *shape = &table->shapes[index];
    return shape->key == wanted->key &&
           same_bytes(&shape->near_count, &wanted->near_count,
                      sizeof *shape - offsetof(struct shape, near_count)) &&
           same_bytes(table->far[index], far, shape->extras / 2 * sizeof *far);
}

static u32 find_or_add_shape(struct stack_table *table, const u64 *frame,
                             const struct shape *wanted, const u32 *far)
{
    u32 oldest = index_of(frame);
    for (u32 way = 0; way < WAYS; way++) {
        u32 index = index_of(frame) ^ way;
        if (has_shape(table, index, wanted, far))
            return index;
        if (table->serials[index] < table->serials[oldest])
            oldest = index;
    }
    table->shapes[oldest] = *wanted;
    table->serials[oldest] = ++table->last_serial;
    table->used[oldest / 64] |= 1UL << oldest % 64;
    for (u32 i = 0; i < wanted->extras / 2; i++)
        table->far[oldest][i] = far[i];
    return oldest;
}

static NOINLINE u32 walk_and_remember(struct stack_cache *cache, const u64 *frame)
{
    struct dependencies depends;
    u32 id = stack_of_caller(frame, cache->thread_number, &depends), far_count = 0;
    if (depends.unusable)
        return id;
    struct shape shape = {.key = key_of(frame)};
    for (u32 i = 0; i < depends.count; i++) {
        if (shape.near_count < NEAR_WORDS && depends.words[i] <= UINT16_MAX)
            shape.near[shape.near_count++] = depends.words[i];
        else
            depends.words[far_count++] = depends.words[i];
    }
    // Without a link register, word 0 is the caller's pc.
    for (u32 i = shape.near_count; HAS_LINK_REGISTER && i < NEAR_WORDS; i++)
        shape.near[i] = shape.near[0];
    shape.extras = 2 * far_count + depends.uses_fp;
    struct stack_table *table = cache->table;
    u32 index = find_or_add_shape(table, frame, &shape, depends.words);
    u64 digest = digest_of(table, index, frame);
    u64 *pair = pair_of(table, salted(table, index, digest));
    pair[1] = pair[0];
    pair[0] = salted(table, index, digest) | id;
    table->shapes[index].latest = digest | id;
    return id;
}

#define SWAP(a, b)                                                                                 \
    ({                                                                                             \
        __auto_type kept = (a);                                                                    \
        (a) = (b);                                                                                 \
        (b) = kept;                                                                                \
    })

// Done for one in many matches, this brings the shapes that are used most into their first way.
static NOINLINE void swap_shapes(struct stack_table *table, u32 a, u32 b)
{
    for (u32 i = 0; i < max(table->shapes[a].extras, table->shapes[b].extras) / 2; i++)
        SWAP(table->far[a][i], table->far[b][i]);
    SWAP(table->shapes[a], table->shapes[b]);
    SWAP(table->serials[a], table->serials[b]);
    table->used[a / 64] |= 1UL << a % 64 | 1UL << b % 64;
}

// The shape in the first way has been tried, and gave this digest if it has the key.
static NOINLINE u32 search(struct stack_cache *cache, const u64 *frame, u32 home, u64 digest)
{
    struct stack_table *table = cache->table;
    for (u32 way = 0; way < WAYS; way++) {
        struct shape *shape = &table->shapes[home ^ way];
        if (shape->key != key_of(frame))
            continue;
        if (way)
            digest = digest_of(table, home ^ way, frame);
        u64 id = digest ^ shape->latest;
        if (id > ID_MASK) {
            u64 wanted = salted(table, home ^ way, digest), *pair = pair_of(table, wanted);
            if ((id = min(pair[0] ^ wanted, pair[1] ^ wanted)) > ID_MASK)
                continue;
            shape->latest = digest | id;
        }
        if (way && ++cache->later_matches % MATCHES_PER_SWAP == 0)
            swap_shapes(table, home, home ^ way);
        return id;
    }
    return walk_and_remember(cache, frame);
}

void prefetch_shape(const struct stack_cache *cache, const u64 *frame)
{
    if (cache->table)
        __builtin_prefetch(&cache->table->shapes[index_of(frame)]);
}

u32 cached_stack(struct stack_cache *cache, const u64 *frame)
{
    if (!cache->table)
        return 0;
    u32 home = index_of(frame);
    const struct shape *shape = &cache->table->shapes[home];
    u64 digest = 0;
    if (likely(shape->key == key_of(frame)) &&
        likely(((digest = digest_of(cache->table, home, frame)) ^ shape->latest) <= ID_MASK)) {
        return shape->latest & ID_MASK;
    }
    return search(cache, frame, home, digest);
}

// Touches no page that has not been used.
static void forget_shapes(struct stack_table *table)
{
    for (u32 word = 0; word < COUNT_OF(table->used); word++) {
        for (u64 *used = &table->used[word]; *used; *used &= *used - 1) {
            u32 index = word * 64 + __builtin_ctzl(*used);
            table->shapes[index].key = table->serials[index] = 0;
        }
    }
}

COLD bool reset_stack_cache(struct stack_cache *cache, u32 thread_number)
{
    if (cache->table)
        forget_shapes(cache->table);
    else if (settings.frames && !(cache->table = arena_take(&spare_arena, sizeof *cache->table)))
        return false;
    cache->thread_number = thread_number;
    store_release(&cache->epoch, load_acquire(&stack_epoch));
    return true;
}
