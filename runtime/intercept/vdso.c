// Checks the buffers of the system calls that the vDSO answers, which pass no hooked instruction.
#include <sys/time.h>
#include <time.h>

#include "heap/shadow.h"
#include "intercept/intercept.h"
#include "marks/byte_marks.h"
#include "report/report.h"

static original_function *true_gettimeofday;

INLINE void writes(u64 address, u64 size, u32 number)
{
    if (unlikely(marks))
        mark_written(address, size);
    if (!surely_valid(address, size))
        check_and_report(address, size, OPERATION_WRITE, VIA_SYSCALL, number);
}

// A tag fault in the vDSO would report the same error again.
INLINE u64 call_checked(original_function *function, u64 first, u64 second)
{
    u64 before = state_has(STATE_MTE) ? suspend_tag_checks() : 0;
    u64 result = function(first, second, 0, 0);
    if (state_has(STATE_MTE))
        restore_tag_checks(before);
    return result;
}

INTERCEPTOR(CLOCK_GETTIME, which, result)
{
    writes(result, sizeof(struct timespec), SYS_clock_gettime);
    return call_checked(original, which, result);
}

INTERCEPTOR(CLOCK_GETRES, which, result)
{
    writes(result, sizeof(struct timespec), SYS_clock_getres);
    return call_checked(original, which, result);
}

INTERCEPTOR(GETCPU, cpu, node)
{
    writes(cpu, sizeof(int), SYS_getcpu);
    writes(node, sizeof(int), SYS_getcpu);
    return ORIGINAL(cpu, node);
}

// adidbg/engines/code.py finds this and checked_time by name.
static u64 checked_gettimeofday(u64 result, u64 zone)
{
    writes(result, sizeof(struct timeval), SYS_gettimeofday);
    writes(zone, sizeof(struct timezone), SYS_gettimeofday);
    acquire_fence(); // another thread may just have bound the symbol
    return call_checked(true_gettimeofday, result, zone);
}

// This is the resolver.
INTERCEPTOR(GETTIMEOFDAY, first, second)
{
    true_gettimeofday = (original_function *)ORIGINAL(first, second);
    release_fence();
    return (u64)checked_gettimeofday;
}

#ifdef SYS_time // elsewhere it is made of clock_gettime
static original_function *true_time;

static u64 checked_time(u64 result)
{
    writes(result, sizeof(time_t), SYS_time);
    return true_time(result, 0, 0, 0);
}

INTERCEPTOR(TIME, first, second)
{
    true_time = (original_function *)ORIGINAL(first, second);
    return (u64)checked_time;
}
#endif
