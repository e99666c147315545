// How to step from a frame to its caller, worked out from the module's .eh_frame or its patch.
#pragma once

#include "base/base.h"

enum frame_kind {
    FRAME_LAST,      // the outermost frame, or one that we cannot step out of
    FRAME_BY_SP,     // cfa = sp + offset
    FRAME_BY_FP,     // cfa = fp + offset
    FRAME_REALIGNED, // cfa = *(fp + offset), and the caller's fp is at fp
    FRAME_SIGNAL,    // sp leads to a ucontext_t
};

#if HAS_LINK_REGISTER
union rule {
    struct {
        u64 module : 15;
        u64 kind : 3;
        u64 words : 20;    // the offset
        u64 saved_pc : 20; // words below the cfa, or 0 if it is still in the link register
        long saved_fp : 6; // words below that, or 0 if fp is unchanged
    };
    u64 word;
};
INLINE long offset_in(union rule rule) { return 8L * rule.words; }
INLINE u64 pc_depth(union rule rule) { return 8L * rule.saved_pc; }
INLINE u64 fp_depth(union rule rule) { return pc_depth(rule) + 8L * rule.saved_fp; }
#else
// The return address is just below the cfa.
union rule {
    struct {
        int32_t offset;
        u16 module;
        u16 kind : 3;
        u16 saved_fp : 13; // words below the cfa, or 0 if fp is unchanged
    };
    u64 word;
};
INLINE long offset_in(union rule rule) { return rule.offset; }
INLINE u64 pc_depth(union rule rule) { return (void)rule, 8; }
INLINE u64 fp_depth(union rule rule) { return 8 * rule.saved_fp; }
#endif

union rule find_rule(u64 pc);
