// What the access of an instruction means, on any processor.
#pragma once

#include "check/range.h"

u64 recovered_base(const u64 registers[REGISTERS], u64 pc, u64 base);

// Code that scans a word at a time reads past a block's end, but never out of its page.
INLINE bool is_scanning(u64 address, u64 size)
{
    return size >= 8 && !(size & (size - 1)) && address % size == 0 &&
           !first_forbidden_byte(address, 1, OPERATION_READ);
}
