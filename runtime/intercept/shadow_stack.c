// Ends a process that has a hardware shadow stack.
//
// A stub may push a return address itself, and the slow path may return elsewhere than it was
// called from. A shadow stack would kill the process for either, so it is refused first.
#include "intercept/shadow_stack.h"
#include "report/report.h"
#include "unwind/site.h"

static COLD __attribute__((noreturn)) void refuse(void)
{
    refuse_process(NOTICE_SHADOW_STACK,
                   "this process has a shadow stack, under which its patched code cannot run");
}

// The dynamic loader turns one on by a system call that is not hooked.
void refuse_active_shadow_stack(void)
{
    if (unlikely(has_shadow_stack()))
        refuse();
}

// Where the system has no shadow stacks, the program gets the kernel's refusal and goes on.
void on_shadow_stack_request(struct saved_registers *regs, const struct call *call)
{
    long failure = perform(call);
    if (!failure)
        refuse(); // no return is possible now: the new shadow stack is empty
    skip_system_call(regs, failure);
}
