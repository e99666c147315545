// Asks adidbg to look ahead from a load of unwritten bytes, and acts on its answer.
#pragma once

#include "uninit/stores.h"
#include "uninit/uses.h"

// What one thread knows of the unwritten bytes that it has loaded.
struct follower {
    u64 entered_at; // the stack pointer of the call that is using this, or 0
    struct expectations expectations;
    struct question question;
    struct answer answer;
    struct loaded {
        struct reading reading; // of the load's first byte
        u64 copied;             // a bit for each
        u32 stack;
        u32 writer; // an Unseen, or 0
    } loaded, suspended;
    u64 resume_at; // the system call that `suspended` waits for, or 0
    bool resume_may_block;
};

struct follower *enter_follower(void); // NULL in a signal handler that has interrupted it
void leave_follower(struct follower *follower);
// The caller has filled in what the question says of the load. Without an answer, it is all zero.
const struct answer *ask_about_load(struct follower *follower, const struct saved_registers *regs,
                                    const struct holder *holder);
void report_answer(struct follower *follower);
// Whether the look-ahead wants to go on after this system call. If so, the caller makes it.
bool awaits_result(const struct saved_registers *regs);
void resume_look_ahead(struct saved_registers *regs, long result); // goes on after the call
