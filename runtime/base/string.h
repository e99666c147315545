// Strings and numbers, without libc.
#pragma once

#include "base/base.h"

u64 text_length(const char *text);
bool same_bytes(const void *a, const void *b, u64 size);
bool same_text(const char *a, const char *b);
const char *after_prefix(const char *text, const char *prefix); // NULL if it has no such prefix
char *append_text(char *end, const char *text);                 // both end the text with a NUL,
char *append_number(char *end, u64 value, u32 radix);           // and return its address
u64 sum_of_words(const void *data, u64 size);                   // as if padded with zeros
u64 parse_decimal(const char *text);                            // up to the first other character

INLINE u8 hex_digit(char digit) { return digit <= '9' ? digit - '0' : digit - 'a' + 10; }
