// Holds a running process's threads while one of them executes adidbg's request, and resumes each
// outside the code that was edited. None of this needs adidbg to be alive.
#include <linux/futex.h>

#include "attach/held_threads.h"
#include "attach/link_map.h"
#include "attach/request.h"
#include "base/sigmask.h"
#include "heap/thread_cache.h"
#include "intercept/gs_base.h"
#include "loader/rtld_audit.h"
#include "modules/patches.h"
#include "unwind/stub_context.h"

static void read_unedited(const struct module *module, u64 pc, u8 code[LONGEST_INSTRUCTION])
{
    copy_bytes(code, (const void *)pc, LONGEST_INSTRUCTION);
    EACH_EDIT (edit, patch_of(module)) {
        u64 first = patch_origin(module) + edit->address - pc;
        for (u32 i = 0; i < edit->length; i++)
            if (first + i < LONGEST_INSTRUCTION)
                code[first + i] = edit->old[i];
    }
}

static void move_into_stub(greg_t *registers)
{
    const struct module *module = module_at(registers[CONTEXT_PC]);
    if (!newly_patched(module))
        return;
    // Stubs have no copy of the nops that align a loop.
    for (u32 length = 1; length && readable(registers[CONTEXT_PC], LONGEST_INSTRUCTION);) {
        u8 code[LONGEST_INSTRUCTION];
        read_unedited(module, registers[CONTEXT_PC], code);
        length = nop_length(code);
        registers[CONTEXT_PC] += length;
    }
    move_to_stub(registers);
}

// Return addresses are safe as they are, but a signal handler returns to any instruction.
void move_out_of_edits(struct held_thread *held)
{
    greg_t *registers = (greg_t *)held->registers;
    struct cursor cursor = context_cursor(registers);
    for (ucontext_t *context; (context = next_signal_frame(&cursor));)
        move_into_stub(context_registers(context));
    move_into_stub(registers);
}

static long execute(void *unused __attribute__((unused))) { return adi_carry_out(); }

static void await_outcome(void)
{
    static char stack[64 * KIB] __attribute__((aligned(16)));
    if (fetch_add(&request->arrived, 1) + 1 == request->thread_count) {
        call_on_stack(NULL, execute, stack + sizeof stack);
        sys(futex, &request->outcome, FUTEX_WAKE_PRIVATE, INT32_MAX);
    }
    while (load_acquire(&request->outcome) == OUTCOME_PENDING)
        sys(futex, &request->outcome, FUTEX_WAIT_PRIVATE, OUTCOME_PENDING);
}

// Runs the handlers of signals that came while the thread was held, and tells whether one would
// have ended its system call.
static bool take_signals(u64 mask, u32 interruption, u64 control_block)
{
    u64 pending = 0;
    bool ends_call = false;
    sys(rt_sigpending, &pending, sizeof pending);
    for (pending &= ~mask; pending; pending &= pending - 1) {
        struct kernel_action action;
        sys(rt_sigaction, __builtin_ctzl(pending) + 1, NULL, &action, sizeof(u64));
        ends_call |= is_handler(action.handler) &&
                     (interruption == INTERRUPTION_ENDS_CALL || !(action.flags & SA_RESTART));
    }
    // Among several threads, another may take the signal.
    const struct thread *thread =
        started && state_has(STATE_THREADED) ? find_thread(control_block, false) : NULL;
    u64 handled = thread ? thread->signals_handled : 0;
    set_signal_mask(mask);
    compiler_fence();
    return thread ? thread->signals_handled != handled &&
                        (ends_call || interruption == INTERRUPTION_ENDS_CALL)
                  : ends_call;
}

CALLED_FROM_ASSEMBLY void held_thread_arrived(u64 round, u64 index, u32 interruption,
                                              struct held_frame *frame)
{
    if (round != load_acquire(&request->round))
        return; // adidbg died before it had diverted every thread
    const struct held_thread *held = (const struct held_thread *)request->threads + index;
    u64 after_call = frame->pc + SYSCALL_LENGTH, control_block = held->control_block;
    await_outcome();
    if (started)
        claim_gs();
    frame->pc = ((const greg_t *)held->registers)[CONTEXT_PC];
    // The next request waits for this, so that it overwrites nothing that is still to be read.
    fetch_add(&request->arrived, -1);
    if (interruption && take_signals(frame->signal_mask, interruption, control_block)) {
        frame->registers[CONTEXT_RESULT] = -EINTR;
        frame->pc = after_call;
    }
}
