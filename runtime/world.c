// Stops the other threads while a fork copies the heap, without their noticing.
#include <dirent.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <time.h>

#include "modules.h"
#include "signals.h"
#include "syscalls.h"

#define STOP_CODE (-0x4144) // si_code: no other sender uses it
#define MILLISECOND 1000000UL
#define SECOND (1000 * MILLISECOND)
#define PATIENCE (2 * SECOND)

static int stop_round; // odd while the threads must wait
static int stopped_count;

// Which argument has a timeout that counts from the call's start and that the kernel leaves as is.
struct timeout {
    int argument; // -1 if none does
    bool in_milliseconds;
};

static struct timeout timeout_of(const struct call *call)
{
    struct timeout timeout = {-1, false};
    switch (call->number) {
    case SYS_poll:
        timeout = (struct timeout){2, true};
        break;
    case SYS_epoll_wait:
    case SYS_epoll_pwait:
        timeout = (struct timeout){3, true};
        break;
    case SYS_nanosleep:
        timeout.argument = 0;
        break;
    case SYS_clock_nanosleep:
        timeout.argument = call->argument[1] & TIMER_ABSTIME ? -1 : 2;
        break;
    case SYS_rt_sigtimedwait:
        timeout.argument = 2;
        break;
    case SYS_futex:
        timeout.argument = ((int)call->argument[1] & FUTEX_CMD_MASK) == FUTEX_WAIT ? 3 : -1;
        break;
    case SYS_epoll_pwait2:
    case SYS_semtimedop:
        timeout.argument = 3;
        break;
    case SYS_io_getevents:
        timeout.argument = 4;
        break;
    }
    if (timeout.argument >= 0 &&
        (timeout.in_milliseconds ? (int)call->argument[timeout.argument] <= 0
                                 : !call->argument[timeout.argument])) {
        timeout.argument = -1;
    }
    return timeout;
}

void note_sleep(const struct call *call, u64 link_time_address)
{
    // Some debuggers cannot tell us of the threads that were there before an attach.
    struct thread *thread = find_thread(own_control_block(), settings.options & OPTION_ATTACHED);
    if (thread && call->number != SYS_restart_syscall) {
        u64 began = timeout_of(call).argument < 0 ? 0 : monotonic_ns();
        thread->sleep =
            (struct sleep){call->number, link_time_address, began, thread->signals_handled};
    }
}

static long sleep_out(const struct thread *thread, struct sleep sleep, struct call call,
                      struct timeout timeout)
{
    u64 *argument = &call.argument[timeout.argument];
    struct timespec left;
    u64 duration = (u32)*argument * MILLISECOND;
    if (!timeout.in_milliseconds) {
        left = *(const struct timespec *)*argument;
        duration = min(left.tv_sec, UINT32_MAX) * SECOND + left.tv_nsec;
        // A sleep that is told to keep its remaining time in its own request has already done so.
        if ((call.number == SYS_nanosleep || call.number == SYS_clock_nanosleep) &&
            argument[1] == argument[0])
            sleep.began_ns = monotonic_ns();
    }
    long result = -EINTR;
    while (result == -EINTR && thread->signals_handled == sleep.signals_before) {
        u64 remaining = duration - min(duration, monotonic_ns() - sleep.began_ns);
        left = (struct timespec){remaining / SECOND, remaining % SECOND};
        *argument =
            timeout.in_milliseconds ? (remaining + MILLISECOND - 1) / MILLISECOND : (u64)&left;
        result = perform(&call);
    }
    return result;
}

// SA_RESTART does not restart sleeps and polls, so finish the call that the stop cut short, unless
// one of the program's own signals would have done so too.
static void hide_interruption(ucontext_t *context)
{
    greg_t *r = context->uc_mcontext.gregs;
    struct thread *thread = find_thread(own_control_block(), false);
    if (!thread || r[REG_RAX] != -EINTR || r[REG_RCX] != r[REG_RIP] || in_runtime(r[REG_RIP]))
        return;
    struct sleep sleep = thread->sleep;
    const struct module *module = module_at(r[REG_RIP]);
    if (sleep.number == SYS_close ||
        (module ? module->bias + sleep.home != (u64)r[REG_RIP] : !module_with_stub(r[REG_RIP]))) {
        return;
    }
    set_signal_mask(*(u64 *)&context->uc_sigmask); // runs the handlers of any that came meanwhile
    if (thread->signals_handled != sleep.signals_before)
        return;
    struct call call = {sleep.number,
                        {r[REG_RDI], r[REG_RSI], r[REG_RDX], r[REG_R10], r[REG_R8], r[REG_R9]}};
    struct timeout timeout = timeout_of(&call);
    if (timeout.argument >= 0) {
        r[REG_RAX] = sleep_out(thread, sleep, call, timeout);
    } else {
        r[REG_RAX] = call.number;
        r[REG_RIP] -= 2; // back to the syscall instruction
    }
}

bool handle_stop_request(int number, const siginfo_t *info, ucontext_t *context)
{
    if (number != STOP_SIGNAL || info->si_code != STOP_CODE)
        return false;
    block_signals();
    int round = info->si_int;
    struct halt halt;
    if (round == load_acquire(&stop_round)) {
        note_halt(&halt, context);
        fetch_add(&stopped_count, 1);
        sys(futex, &stopped_count, FUTEX_WAKE_PRIVATE, 1);
    }
    while (round == load_acquire(&stop_round))
        sys(futex, &stop_round, FUTEX_WAIT_PRIVATE, round);
    hide_interruption(context);
    return true;
}

// A thread that sleeps with the signal blocked, or has ended, will not answer and need not.
static bool all_asleep(long tasks, const int *threads, u32 count)
{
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
        if (end > 2 && (text[end - 1] == 'R' || text[end - 1] == 'D'))
            return false;
    }
    return true;
}

static int signalled[1 << 16];
static u32 signalled_count;

// Signals each thread that has not been yet, and gives the number of other threads.
static int signal_new_threads(long tasks)
{
    static char listing[2 * PAGE] __attribute__((aligned(8)));
    siginfo_t info = {.si_signo = STOP_SIGNAL, .si_code = STOP_CODE};
    info.si_int = stop_round;
    int own = sys(gettid), others = 0;
    sys(lseek, tasks, 0, SEEK_SET);
    for (long size; (size = sys(getdents64, tasks, listing, sizeof listing)) > 0;) {
        for (struct dirent64 *entry = (void *)listing; (char *)entry < listing + size;
             entry = (void *)((char *)entry + entry->d_reclen)) {
            int tid = 0;
            for (const char *digit = entry->d_name; *digit >= '0'; digit++)
                tid = 10 * tid + *digit - '0';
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

// The caller holds every lock of the runtime.
bool stop_other_threads(void)
{
    if (!state_has(STATE_THREADED))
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
    for (u64 began = monotonic_ns(); !stopped && monotonic_ns() - began < PATIENCE;) {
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
