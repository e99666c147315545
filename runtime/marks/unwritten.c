// A byte is unwritten only if it is marked and still holds what it was given. So code that does not
// clear marks costs reports, but causes no false one unless it writes that very value.
#include "marks/unwritten.h"
#include "marks/unseen.h"

INLINE struct changed_word *changed_word_of(u64 address)
{
    return changed_words + address / sizeof(u64) % (1 << CHANGED_WORD_BITS);
}

static struct changed_word read_changed(u64 address)
{
    struct changed_word word = *changed_word_of(address);
    bool is_its = word.check == (address & -sizeof(u64)) + word.value + word.bits;
    return is_its ? word : (struct changed_word){0};
}

u8 changed_bits(u64 address)
{
    struct changed_word word = read_changed(address);
    u32 shift = address % sizeof(u64) * 8;
    return (u8)(word.value >> shift) == *(const u8 *)address ? word.bits >> shift : 0;
}

void mark_changed(u64 address, u8 value, u8 bits, bool own)
{
    struct changed_word word = read_changed(address);
    ((u8 *)&word.value)[address % sizeof(u64)] = value;
    ((u8 *)&word.bits)[address % sizeof(u64)] = bits;
    word.check = (address & -sizeof(u64)) + word.value + word.bits;
    *changed_word_of(address) = word;
    *mark_of(address) = own ? MARK_CHANGED : MARK_CHANGED & ~MARK_OWN;
}

void declare_unwritten(u64 address, u64 size)
{
    u64 end = min(address + min(size, PAGE), holder_of(address).end);
    if (end <= address || !readable(address, end - address))
        return;
    for (u64 at = address; at < end; at++) {
        mark_on_demand(at);
        claim_marks(at);
        mark_changed(at, *(const u8 *)at, 255, true);
    }
}

// A store clears the mark first, so the byte is read before its mark is read again.
static bool has_lost_fill(u64 word, u64 end)
{
    u64 marked = *(volatile u64 *)mark_of(word);
    if (!marked)
        return false;
    u64 value = *(volatile u64 *)word;
    marked = *(volatile u64 *)mark_of(word);
    if (end - word < sizeof(u64))
        marked &= (1UL << (end - word) * 8) - 1;
    u64 filled = marked >> 6 & EACH_BYTE, zeros = marked >> 1 & EACH_BYTE & ~filled;
    return ((marked | MARK_OWN * EACH_BYTE) ^ value) & filled * 255 || value & zeros * 255;
}

// Such a writer's other bytes may equal the fill by chance, so none near them is believed.
static bool had_unseen_writer(const struct holder *holder, u64 address, u32 size)
{
    u64 first = max(holder->start, (address & -LINE) - sizeof(u64));
    u64 end = min(holder->end, round_up(address + size, LINE) + sizeof(u64));
    for (u64 word = first; word < end; word += sizeof(u64)) {
        if (owns_marks(word) && has_lost_fill(word, end)) {
            clear_marks(first, end - first);
            note_changed_bytes(holder);
            return true;
        }
    }
    return false;
}

u32 find_unwritten(const struct holder *holder, u64 address, u32 size, u8 *bits)
{
    u32 count = 0;
    bool trusted = !had_unseen_writer(holder, address, size);
    for (u32 i = 0; i < size; i++) {
        u8 mark = *mark_of(address + i);
        bits[i] = 0;
        if (!mark || !trusted || address + i >= holder->end || !owns_marks(address + i))
            continue;
        bits[i] = is_changed(mark) ? changed_bits(address + i) : 255;
        if (bits[i])
            count++;
        else
            *mark_of(address + i) = 0;
    }
    return count;
}
