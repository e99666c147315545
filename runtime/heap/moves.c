// Remembers where realloc has moved blocks, in the table that `state.Move` describes.
#include "heap/moves.h"

static struct move *entry_for(u64 address)
{
    return (struct move *)header->moves + (address * MOVE_MULTIPLIER >> (64 - MOVE_BITS));
}

NOINLINE void note_move(u64 address, struct slot_ref slot, u64 fresh)
{
    if (unlikely(!header->moves))
        compare_and_swap(&header->moves, 0,
                         (u64)arena_take(&spare_arena, sizeof(struct move) << MOVE_BITS));
    struct slot_ref target = live_block(fresh);
    if (unlikely(!header->moves || !target.span))
        return;
    u64 serial = SLOT_SERIAL(*record_of(target)), size = SLOT_SIZE(*record_of(target));
    u64 check = SLOT_SERIAL(*record_of(slot)) ^ (serial ^ fresh ^ size) * MOVE_MULTIPLIER;
    *entry_for(address) = (struct move){check, serial, fresh, size};
}

const struct move *move_of(u64 address, u64 serial)
{
    const struct move *move = header->moves ? entry_for(address) : NULL;
    return move && (move->check ^ (move->serial ^ move->address ^ move->size) * MOVE_MULTIPLIER) ==
                       serial
               ? move
               : NULL;
}
