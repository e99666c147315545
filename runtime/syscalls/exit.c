// --leaks: a process that is about to exit, or asks to, holds still while adidbg searches its
// memory.
#include <fcntl.h>

#include "heap/thread_cache.h"
#include "journal/client.h"
#include "journal/journal.h"
#include "syscalls/exit.h"
#include "threads/stop_world.h"
#include "unwind/site.h"

static u64 inherited;

struct leak_totals leak_totals;

struct stopped_thread thread_at_site(const struct saved_registers *regs)
{
    struct stopped_thread own = {.pc = original_pc(regs)};
    program_registers(regs, (u64 *)own.registers);
    return own;
}

static void hold_still(struct stopped_thread own, struct exit_state exit_state)
{
    lock_all();
    exit_state.pid = header->pid;
    exit_state.inherited = inherited;
    if (stop_threads_for_exit(&exit_state, &own)) {
        bool goes_on = exit_state.totals;
        exit_state.own = goes_on ? 0 : exit_state.own;
        // Not /proc/self, which has no memory once the first thread has ended.
        long memory = sys(openat, AT_FDCWD, "/proc/thread-self/mem",
                          (goes_on ? O_RDWR : O_RDONLY) | O_CLOEXEC);
        long maps = sys(openat, AT_FDCWD, "/proc/self/maps", O_RDONLY | O_CLOEXEC);
        exit_state.maps = failed(maps) ? 0 : maps + 1;
        ask_for_leak_search(&exit_state, memory);
        if (!failed(maps))
            sys(close, maps);
        if (!failed(memory))
            sys(close, memory);
        if (goes_on)
            forget_stopped_threads();
        resume_other_threads();
    }
    unlock_all();
}

NOINLINE void await_leak_search(const struct saved_registers *regs)
{
    if (settings.options & OPTION_LEAKS && !muted())
        hold_still(thread_at_site(regs), (struct exit_state){0});
}

void search_for_leaks_now(struct stopped_thread own, bool only_counts)
{
    if (!(settings.options & OPTION_LEAKS))
        notify_once(NOTICE_SEARCH_NOT_WANTED, 0);
    else if (!muted() && owns_state())
        hold_still(own,
                   (struct exit_state){.totals = (u64)&leak_totals, .only_counts = only_counts});
}

void leaks_after_fork(void)
{
    struct thread *thread = known_thread();
    if (thread) // what is left of its batch of serials would pass for the parent's
        thread->cache.serial = thread->cache.serial_end;
    inherited = header->serial;
}
