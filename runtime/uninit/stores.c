// While a store is expected, each store of every thread enters the runtime. That lasts for a
// limited number of stores, a round, since the expected one may never come.
#include "uninit/stores.h"
#include "marks/unwritten.h"

#define STORES_TO_A_TRANSFER 24
#define STORES_AHEAD 4096

// Its first byte is the one that stubs test.
#define armed ((union armed_word *)(marks + ARMED_AT))
union armed_word {
    struct {
        u16 is_on, stores_left;
        u32 round;
    };
    u64 word;
};

static u32 arm(u32 stores)
{
    for (;;) {
        union armed_word old = {.word = load_acquire(&armed->word)};
        union armed_word new = {{true, max(old.stores_left, stores), old.round}};
        if (!state_has(STATE_THREADED))
            armed->word = new.word;
        else if (!compare_and_swap(&armed->word, old.word, new.word))
            continue;
        return new.round;
    }
}

// Another thread's expectations end with the round, which costs at most a report.
static void count_store(bool awaits_more)
{
    union armed_word old = {.word = load_acquire(&armed->word)}, new = old;
    if (old.stores_left > 1 && awaits_more)
        new.stores_left--;
    else
        new = (union armed_word){{false, 0, old.round + 1}};
    if (state_has(STATE_THREADED))
        compare_and_swap(&armed->word, old.word, new.word);
    else
        armed->word = new.word;
}

static void drop_finished(struct expectations *all, u32 round)
{
    u32 kept = 0;
    for (u32 i = 0; i < all->count; i++)
        if (all->each[i].after && all->each[i].round == round && kept++ != i)
            all->each[kept - 1] = all->each[i];
    all->count = kept;
}

static struct expected *add(struct expectations *all, u32 stores)
{
    u32 round = arm(stores);
    if (all->count == MOST_EXPECTED)
        all->each[0].after = 0;
    drop_finished(all, round);
    all->each[all->count].round = round;
    return &all->each[all->count++];
}

void expect_transfer(struct expectations *all, const struct load_transfer *transfer, u64 pc,
                     struct origin source, const u8 *bits)
{
    u32 size = min(transfer->size, transfer->changed ? sizeof(u64) : WIDEST_TRANSFER), any = 0;
    u64 kept = transfer->changed ? transfer->kept : -1UL;
    bits += transfer->source;
    source.address += transfer->source;
    for (u32 i = 0; i < size; i++)
        any |= bits[i] & kept >> i % 8 * 8;
    if (!any)
        return;
    struct expected *expected = add(all, STORES_TO_A_TRANSFER);
    expected->after = pc + transfer->after;
    expected->address = expected->earlier = 0;
    expected->source = source;
    expected->target = transfer->target;
    expected->size = size;
    expected->in_step = true;
    expected->knows_value = !transfer->changed;
    for (u32 i = 0; i < size; i++) {
        u8 mark = *mark_of(source.address + i);
        expected->bits[i] = bits[i] & kept >> i % 8 * 8;
        expected->value[i] = bits[i] ? *(const u8 *)(source.address + i) : 0;
        expected->mark[i] =
            transfer->changed ? (mark & MARK_OWN) | (MARK_CHANGED & ~MARK_OWN) : mark;
    }
}

void expect_store(struct expectations *all, const struct expected_store *store,
                  struct origin source)
{
    struct expected *expected = add(all, STORES_AHEAD);
    u32 first = __builtin_ctzl(store->bits) / 8;
    expected->after = store->after;
    expected->address = store->word + first;
    expected->earlier = store->earlier;
    expected->source = source;
    expected->size = sizeof(u64) - __builtin_clzl(store->bits) / 8 - first;
    expected->in_step = expected->address == source.address;
    expected->knows_value = true;
    for (u32 i = 0; i < expected->size; i++) {
        expected->bits[i] = store->bits >> (first + i) * 8;
        expected->value[i] = store->value >> (first + i) * 8;
        expected->mark[i] = MARK_CHANGED;
    }
}

static void mark_stored(const struct expected *expected, u64 to)
{
    struct holder holder = holder_of(to);
    if (to + expected->size > holder.end)
        return;
    for (u32 i = 0; expected->knows_value && i < expected->size; i++)
        if (expected->bits[i] && expected->value[i] != *(const u8 *)(to + i))
            return;
    bool in_place = to == expected->source.address;
    claim_marks(to);
    claim_marks(to + expected->size - 1);
    for (u32 i = 0; i < expected->size; i++) {
        u8 mark = in_place ? expected->mark[i] : expected->mark[i] & ~MARK_OWN;
        if (expected->bits[i] && is_changed(mark))
            mark_changed(to + i, *(const u8 *)(to + i), expected->bits[i], mark & MARK_OWN);
        else if (expected->bits[i])
            *mark_of(to + i) = mark;
    }
    if (!in_place)
        note_copy(&holder, to, expected->size, expected->source, expected->in_step);
}

void on_store(struct expectations *all, u64 after, u64 address, u64 size)
{
    bool awaits_more = false, has_come = false;
    for (u32 i = 0; all && i < all->count; i++) {
        struct expected *each = &all->each[i];
        if (each->round != armed->round || !each->after)
            continue;
        // Another store there may leave the same value, and yet have written more of its bits.
        if (each->after != after || each->earlier--) {
            awaits_more = true;
            continue;
        }
        u64 to = each->address ?: address + each->target;
        if (to >= address && to + each->size <= address + size)
            mark_stored(each, to);
        each->after = 0;
        has_come = true;
    }
    count_store(awaits_more || (!has_come && state_has(STATE_THREADED)));
}
