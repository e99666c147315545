// Strings and numbers, without libc.
#include "base/string.h"
#include "arch/arch.h"

// The compiler may emit calls to these two for any struct.
__attribute__((used)) void *memcpy(void *to, const void *from, size_t size)
{
    copy_bytes(to, from, size);
    return to;
}

__attribute__((used)) void *memset(void *to, int value, size_t size)
{
    fill_bytes(to, value, size);
    return to;
}

u64 text_length(const char *text)
{
    u64 length = 0;
    while (text[length])
        length++;
    return length;
}

bool same_bytes(const void *a, const void *b, u64 size)
{
    for (u64 i = 0; i < size; i++)
        if (((const u8 *)a)[i] != ((const u8 *)b)[i])
            return false;
    return true;
}

const char *after_prefix(const char *text, const char *prefix)
{
    for (; *prefix; text++, prefix++)
        if (*text != *prefix)
            return NULL;
    return text;
}

bool same_text(const char *a, const char *b)
{
    const char *rest = after_prefix(a, b);
    return rest && !*rest;
}

char *append_text(char *end, const char *text)
{
    while ((*end = *text++))
        end++;
    return end;
}

char *append_number(char *end, u64 value, u32 radix)
{
    if (value >= radix)
        end = append_number(end, value / radix, radix);
    *end++ = "0123456789abcdef"[value % radix];
    *end = '\0';
    return end;
}

u64 parse_decimal(const char *text)
{
    u64 value = 0;
    for (; *text >= '0' && *text <= '9'; text++)
        value = 10 * value + *text - '0';
    return value;
}

u64 sum_of_words(const void *data, u64 size)
{
    const u64 *word = data;
    u64 sum = 0, last = 0;
    for (; size >= 32; size -= 32, word += 4)
        sum += word[0] + word[1] + word[2] + word[3];
    for (; size >= 8; size -= 8)
        sum += *word++;
    copy_bytes(&last, word, size);
    return sum + last;
}
