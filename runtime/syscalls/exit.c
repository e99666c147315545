// --leaks: a process that is about to exit holds still while adidbg searches its memory.
#include <fcntl.h>

#include "modules/modules.h"
#include "syscalls/dispatch.h"

static struct stopped_thread *stopped_threads; // on the stacks of the threads that they describe
static bool exiting;
static u64 inherited;

static void publish(struct stopped_thread *stopped)
{
    do
        stopped->next = (u64)load_acquire(&stopped_threads);
    while (!compare_and_swap(&stopped_threads, (struct stopped_thread *)stopped->next, stopped));
}

void note_stopped(struct stopped_thread *stopped, const ucontext_t *context)
{
    static const u8 order[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP,
                               REG_RSI, REG_RDI, REG_R8,  REG_R9,  REG_R10, REG_R11,
                               REG_R12, REG_R13, REG_R14, REG_R15};
    if (!load_acquire(&exiting))
        return;
    const greg_t *saved = context->uc_mcontext.gregs;
    const struct thread *thread = find_thread(own_control_block(), false);
    stopped->pc = saved[REG_RIP];
    stopped->serial = thread && in_runtime(stopped->pc) ? thread->cache.serial : 0;
    u64 registers[COUNT_OF(order)];
    for (u32 i = 0; i < COUNT_OF(order); i++)
        registers[i] = saved[order[i]];
    copy_bytes(stopped->registers, registers, sizeof registers);
    publish(stopped);
}

void await_leak_search(const struct saved_registers *regs)
{
    if (!(settings.options & OPTION_LEAKS) || muted())
        return;
    u64 registers[16];
    program_registers(regs, registers);
    struct stopped_thread own = {.pc = original_pc(regs)};
    copy_bytes(own.registers, registers, sizeof registers);

    lock(&report_lock);
    lock(&heap_lock);
    if (!exchange(&exiting, true)) {
        struct exit_state exit_state = {
            .pid = header->pid, .inherited = inherited, .all_stopped = stop_other_threads()};
        publish(&own);
        exit_state.own = (u64)&own;
        exit_state.threads = (u64)load_acquire(&stopped_threads);
        // Not /proc/self, which has no memory once the first thread has ended.
        long memory = sys(openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC);
        ask_for_leak_search(&exit_state, memory);
        if (!failed(memory))
            sys(close, memory);
        resume_other_threads();
    }
    unlock(&heap_lock);
    unlock(&report_lock);
}

void leaks_after_fork(void)
{
    struct thread *thread = find_thread(own_control_block(), false);
    if (thread) // what is left of its lot of serials would pass for the parent's
        thread->cache.serial = thread->cache.serial_end;
    inherited = header->serial;
    exiting = false;
    stopped_threads = NULL;
}
