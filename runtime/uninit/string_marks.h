// What libc's string functions mean for the marks of unwritten bytes. `number` is an Interceptor.
#pragma once

#include "marks/byte_marks.h"

void on_string_read(u64 address, u64 size, u32 number);
void on_two_ranges(u64 first, u64 second, u64 size, u32 number); // memcpy, memset or memcmp
