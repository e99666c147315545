// How to step from a frame to its caller, worked out from the module's .eh_frame or its patch.
#pragma once

#include "base/base.h"

enum frame_kind {
    FRAME_LAST,      // the outermost frame, or one that we cannot step out of
    FRAME_BY_SP,     // cfa = rsp + offset
    FRAME_BY_FP,     // cfa = rbp + offset
    FRAME_REALIGNED, // cfa = *(rbp + offset), and the caller's rbp is at rbp
    FRAME_SIGNAL,    // rsp points at a ucontext_t
};

// The return address is just below the cfa.
union rule {
    struct {
        int32_t offset;
        u16 module;
        u16 kind : 3;
        u16 saved_fp : 13; // words below the cfa, or 0 if rbp is unchanged
    };
    u64 word;
};

union rule find_rule(u64 pc);
