// Works out the memory that an instruction accesses.
#pragma once

#include "arch/aarch64/instructions.h"

struct operand {
    u64 address, size;
    u64 base, index; // the registers' values; the second is 0 unless it is added as it is
    bool writes;
    bool is_word; // one register or one whole vector, as code that scans would load
};

struct machine_state {
    const u64 *registers;
    const u8 *vectors; // as with_sve_saved gives them; NULL if they are not known
    u64 vector_length;
};

typedef bool operand_visitor(const struct operand *operand, void *context); // true to stop

// False if the instruction is not known, or needs vectors that are not.
bool each_operand(u32 instruction, const struct machine_state *state, operand_visitor *visit,
                  void *context);
