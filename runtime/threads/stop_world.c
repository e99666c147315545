// Stops the other threads by a signal, for a fork, a remapping, a code edit or a report.
#include <dirent.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <time.h>

#include "base/sigmask.h"
#include "check/range.h"
#include "heap/thread_cache.h"
#include "modules/modules.h"
#include "threads/restart_sleep.h"
#include "threads/stop_world.h"
#include "unwind/stub_context.h"

// glibc's own signal for set*id calls, which it never lets a program block.
#define STOP_SIGNAL 33

#define STOP_CODE (-0x4144) // si_code: no other sender uses it
#define STOP_TIMEOUT (2 * SECOND)

static int stop_round; // odd while the threads must wait
static int stopped_count;
static struct stopped_thread *stopped_threads; // on the stacks of the threads that they describe
static bool exiting;

static void publish(struct stopped_thread *stopped)
{
    do
        stopped->next = (u64)load_acquire(&stopped_threads);
    while (!compare_and_swap(&stopped_threads, (struct stopped_thread *)stopped->next, stopped));
}

// `stopped` must outlast the stop.
static void note_stopped(struct stopped_thread *stopped, const ucontext_t *context)
{
    if (!load_acquire(&exiting))
        return;
    const greg_t *saved = context_registers(context);
    const struct thread *thread = known_thread();
    stopped->pc = saved[CONTEXT_PC];
    stopped->serial = thread && in_runtime(stopped->pc) ? thread->cache.serial : 0;
    for (u32 i = 0; i < REGISTERS; i++)
        ((u64 *)stopped->registers)[i] = context_register(saved, i);
    publish(stopped);
}

bool handle_stop_request(int number, const siginfo_t *info, ucontext_t *context)
{
    if (number != STOP_SIGNAL || info->si_code != STOP_CODE)
        return false;
    block_signals();
    // The jump may be an edit that is about to be taken out.
    greg_t *pc = context_registers(context) + CONTEXT_PC;
    if (HAS_LAZY_PATCHES)
        *pc = past_jump_to_stub(*pc);
    int round = info->si_int;
    struct stopped_thread stopped;
    if (round == load_acquire(&stop_round)) {
        note_stopped(&stopped, context);
        fetch_add(&stopped_count, 1);
        sys(futex, &stopped_count, FUTEX_WAKE_PRIVATE, 1);
    }
    while (round == load_acquire(&stop_round))
        sys(futex, &stop_round, FUTEX_WAIT_PRIVATE, round);
    hide_interruption(context);
    return true;
}

// A thread that sleeps with the signal blocked, or has ended, will not answer and need not. Nor
// need one in vfork, whose state is D, if its child waits for a lock that the caller holds.
static bool all_asleep(long tasks, const int *threads, u32 count)
{
    u32 in_vfork = load_acquire(&report_lock.waiting_children);
    for (u32 i = 0; i < count; i++) {
        char text[128];
        append_text(append_number(text, threads[i], 10), "/stat");
        long file = sys(openat, tasks, text, O_RDONLY | O_CLOEXEC);
        if (failed(file))
            continue;
        long end = sys(read, file, text, sizeof text);
        sys(close, file);
        while (end > 2 && text[end - 3] != ')') // "pid (name) STATE"
            end--;
        if (end > 2 && (text[end - 1] == 'R' || (text[end - 1] == 'D' && !in_vfork--)))
            return false;
    }
    return true;
}

static int signalled[1 << 16];
static u32 signalled_count;

// Signals each thread that has not been yet, and gives the number of other threads.
static int signal_new_threads(long tasks)
{
    static char listing[2 * LEAST_PAGE] __attribute__((aligned(8)));
    siginfo_t info = {.si_signo = STOP_SIGNAL, .si_code = STOP_CODE};
    info.si_int = stop_round;
    int own = sys(gettid), others = 0;
    sys(lseek, tasks, 0, SEEK_SET);
    for (long size; (size = sys(getdents64, tasks, listing, sizeof listing)) > 0;) {
        for (struct dirent64 *entry = (void *)listing; (char *)entry < listing + size;
             entry = (void *)((char *)entry + entry->d_reclen)) {
            int tid = parse_decimal(entry->d_name);
            if (!tid || tid == own)
                continue;
            others++;
            u32 known = 0;
            while (known < signalled_count && signalled[known] != tid)
                known++;
            if (known == signalled_count && known < COUNT_OF(signalled)) {
                signalled[signalled_count++] = tid;
                sys(rt_tgsigqueueinfo, header->pid, tid, STOP_SIGNAL, &info);
            }
        }
    }
    return others;
}

// Freed or unmapped, but still installed.
static bool any_signal_stack_is_gone(void)
{
    EACH_THREAD (thread) {
        u64 stack = thread->signal_stack, size = thread->signal_stack_size;
        if (size && thread->control_block &&
            (first_bad_byte(stack, size) || !readable(stack + size - 1, 1)))
            return true;
    }
    return false;
}

// The alternate stack is for threads that run on tiny ones. But a program that expects no signal
// may have released it and left it installed.
static void catch_stop_signal(void)
{
    struct kernel_action present;
    sys(rt_sigaction, STOP_SIGNAL, NULL, &present, sizeof(u64));
    if (present.handler != (u64)signal_entry) {
        program_actions[STOP_SIGNAL].handler = is_handler(present.handler) ? present.handler : 0;
        present = (struct kernel_action){(u64)signal_entry, SA_SIGINFO | SA_RESTART | SA_RESTORER,
                                         (u64)__restore_rt, 0};
    }
    present.flags &= ~(u64)SA_ONSTACK;
    present.flags |= any_signal_stack_is_gone() ? 0 : SA_ONSTACK;
    sys(rt_sigaction, STOP_SIGNAL, &present, NULL, sizeof(u64));
}

// The caller holds every lock of the runtime.
bool stop_other_threads(void)
{
    if (!state_has(STATE_THREADED) || !owns_state()) // a vfork's child has no other threads
        return true;
    long tasks = sys(openat, AT_FDCWD, "/proc/self/task", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (failed(tasks))
        return false;
    catch_stop_signal();
    stopped_count = signalled_count = 0;
    fetch_add(&stop_round, 1);

    // A listing proves something only if all its threads had stopped before it was made: any
    // other could have started a new one.
    bool stopped = false, asleep = false;
    for (u64 began = monotonic_ns(); !stopped && monotonic_ns() - began < STOP_TIMEOUT;) {
        int before = load_acquire(&stopped_count);
        u32 known = signalled_count;
        int others = signal_new_threads(tasks), now;
        stopped = others <= before || (asleep && known == signalled_count);
        long waited = 0;
        while (!stopped && waited != -ETIMEDOUT && (now = load_acquire(&stopped_count)) < others)
            waited = sys(futex, &stopped_count, FUTEX_WAIT_PRIVATE, now,
                         (&(struct timespec){0, 2 * MILLISECOND}));
        asleep = waited == -ETIMEDOUT && all_asleep(tasks, signalled, signalled_count);
    }
    sys(close, tasks);
    return stopped;
}

void resume_other_threads(void)
{
    if (stop_round & 1) {
        fetch_add(&stop_round, 1);
        sys(futex, &stop_round, FUTEX_WAKE_PRIVATE, INT32_MAX);
    }
}

bool stop_threads_for_exit(struct exit_state *state, struct stopped_thread *own)
{
    if (exchange(&exiting, true))
        return false;
    state->all_stopped = stop_other_threads();
    publish(own);
    state->own = (u64)own;
    state->threads = (u64)load_acquire(&stopped_threads);
    return true;
}

void forget_stopped_threads(void)
{
    exiting = false;
    stopped_threads = NULL;
}

void stops_after_fork(void)
{
    forget_stopped_threads();
    report_lock.waiting_children = 0;
}
