// Marks the bytes that a store makes out of unwritten ones, just after it has cleared their marks.
#pragma once

#include "marks/copies.h"

#define WIDEST_TRANSFER 32
#define MOST_EXPECTED (MOST_STORES + 2 * MOST_TRANSFERS)

struct expected {
    u64 after;   // the instruction after the store; 0 once it has come
    u64 address; // of the first byte here; 0 if that is `target` bytes into whatever is stored
    u32 round;
    u32 earlier; // so many stores by the same instruction come first
    struct origin source;
    u8 target, size;
    bool in_step, knows_value;
    u8 bits[WIDEST_TRANSFER], value[WIDEST_TRANSFER], mark[WIDEST_TRANSFER];
};

// One thread's, oldest first.
struct expectations {
    u32 count;
    struct expected each[MOST_EXPECTED];
};

// `bits` are those of the load at `pc`, from `source` on.
void expect_transfer(struct expectations *all, const struct load_transfer *transfer, u64 pc,
                     struct origin source, const u8 *bits);
void expect_store(struct expectations *all, const struct expected_store *store,
                  struct origin source);
void on_store(struct expectations *all, u64 after, u64 address, u64 size);
