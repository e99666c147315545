// --leaks: a process that is about to exit holds still while adidbg searches its memory.
#include <fcntl.h>

#include "heap/thread_cache.h"
#include "journal/client.h"
#include "syscalls/exit.h"
#include "threads/stop_world.h"
#include "unwind/site.h"

static u64 inherited;

void await_leak_search(const struct saved_registers *regs)
{
    if (!(settings.options & OPTION_LEAKS) || muted())
        return;
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    struct stopped_thread own = {.pc = original_pc(regs)};
    copy_bytes(own.registers, registers, sizeof registers);

    lock_all();
    struct exit_state exit_state = {.pid = header->pid, .inherited = inherited};
    if (stop_threads_for_exit(&exit_state, &own)) {
        // Not /proc/self, which has no memory once the first thread has ended.
        long memory = sys(openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC);
        ask_for_leak_search(&exit_state, memory);
        if (!failed(memory))
            sys(close, memory);
        resume_other_threads();
    }
    unlock_all();
}

void leaks_after_fork(void)
{
    struct thread *thread = known_thread();
    if (thread) // what is left of its batch of serials would pass for the parent's
        thread->cache.serial = thread->cache.serial_end;
    inherited = header->serial;
}
