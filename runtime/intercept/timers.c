// Postpones the program's timers while a debugger single-steps it. A stepped handler can outlast
// its timer's period, and the code that it interrupted would then never run again.
#include <sys/time.h>
#include <time.h>

#include "base/state.h"
#include "intercept/timers.h"

#define NS_PER_US 1000
#define NO_TIMER (-1)

// Kept in the signal's frame, in the padding at the end of its siginfo.
struct __attribute__((may_alias)) handler_start {
    u64 ns;
    int number; // 0 if no timer is to be postponed
    int posix_timer;
};

static struct handler_start *start_in(const ucontext_t *context)
{
    return (struct handler_start *)(signal_frame_info(context) + 1) - 1;
}

static int interval_timer_of(int number)
{
    return number == SIGALRM     ? ITIMER_REAL
           : number == SIGVTALRM ? ITIMER_VIRTUAL
           : number == SIGPROF   ? ITIMER_PROF
                                 : NO_TIMER;
}

static bool is_expiry(const siginfo_t *info)
{
    return info->si_code == SI_TIMER ||
           (info->si_code == SI_KERNEL && interval_timer_of(info->si_signo) != NO_TIMER);
}

void note_handler_start(int number, const siginfo_t *info, ucontext_t *context)
{
    struct handler_start *start = start_in(context);
    start->number = 0;
    bool is_stepped = ((const struct services *)SERVICES)->stepped_pid == header->pid;
    if (likely(!is_stepped) || (info && !is_expiry(info)))
        return;
    *start = (struct handler_start){
        .ns = monotonic_ns(),
        .number = number,
        .posix_timer = info && info->si_code == SI_TIMER ? info->si_timerid : NO_TIMER};
}

// Takes the signal out of the queue if a timer has sent it again.
static bool take_expiry(int number, siginfo_t *info)
{
    u64 wanted = 1UL << (number - 1);
    if (sys(rt_sigtimedwait, &wanted, info, &(struct timespec){0}, sizeof wanted) != number)
        return false;
    if (is_expiry(info))
        return true;
    long tid = sys(gettid);
    sys(rt_tgsigqueueinfo, header->pid, tid, number, info);
    return false;
}

static bool comes_too_soon(u64 left_ns, u64 delay_ns) { return left_ns && left_ns < delay_ns; }

static void delay_posix_timer(int timer, u64 delay_ns, bool expired)
{
    struct itimerspec setting;
    if (sys(timer_gettime, timer, &setting))
        return;
    struct timespec *left = &setting.it_value;
    if (expired || comes_too_soon(left->tv_sec * SECOND + left->tv_nsec, delay_ns)) {
        *left = (struct timespec){delay_ns / SECOND, delay_ns % SECOND};
        sys(timer_settime, timer, 0, &setting, NULL);
    }
}

static void delay_interval_timer(int which, u64 delay_ns, bool expired)
{
    struct itimerval setting;
    if (sys(getitimer, which, &setting))
        return;
    struct timeval *left = &setting.it_value;
    u64 left_ns = left->tv_sec * SECOND + left->tv_usec * NS_PER_US;
    if (expired || comes_too_soon(left_ns, delay_ns)) {
        *left = (struct timeval){delay_ns / SECOND, delay_ns % SECOND / NS_PER_US};
        sys(setitimer, which, &setting, NULL);
    }
}

void postpone_timer(const ucontext_t *context)
{
    static u64 counts[NSIG];
    const struct handler_start *start = start_in(context);
    if (likely(!start->number))
        return;
    // The handler's time is multiplied by 2, 4, 2, 8, 2, 4, 2, 16 and so on. Most delays are short,
    // yet code that starts again at each signal gets a long enough one in the end.
    u64 count = fetch_add(&counts[start->number], 1) + 1;
    u64 delay_ns = (monotonic_ns() - start->ns + NS_PER_US) * 2 * (count & -count);

    siginfo_t info;
    bool expired = take_expiry(start->number, &info);
    int posix_timer = start->posix_timer;
    if (expired)
        posix_timer = info.si_code == SI_TIMER ? info.si_timerid : NO_TIMER;
    if (posix_timer != NO_TIMER)
        delay_posix_timer(posix_timer, delay_ns, expired);
    else if (interval_timer_of(start->number) != NO_TIMER)
        delay_interval_timer(interval_timer_of(start->number), delay_ns, expired);
}
