// How to step from a frame to its caller, worked out from the module's .eh_frame or its patch.
#pragma once

#include "base/base.h"

enum frame_kind {
    FRAME_LAST,      // the outermost frame, or one that we cannot step out of
    FRAME_BY_SP,     // cfa = sp + offset
    FRAME_BY_FP,     // cfa = fp + offset
    FRAME_REALIGNED, // cfa = *(fp + offset), and the caller's fp is at fp
    FRAME_SIGNAL,    // sp points at a ucontext_t
};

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

union rule find_rule(u64 pc);
