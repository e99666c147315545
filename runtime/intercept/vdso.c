// Checks the buffers of the system calls that the vDSO answers, which pass no hooked instruction.
#include <sys/time.h>
#include <time.h>

#include "heap/shadow.h"
#include "report/report.h"

typedef u64 original_function(u64, u64);
#define ROUTINE(name, a, b)                                                                        \
    static u64 name(u64 a, u64 b, u64 third, u64 fourth, u64 fifth, original_function *original)
#pragma GCC diagnostic ignored "-Wunused-parameter"

static original_function *true_gettimeofday, *true_time;

INLINE void writes(u64 address, u64 size, u32 number)
{
    u64 bad =
        surely_valid(address, size) ? 0 : first_forbidden_byte(address, size, OPERATION_WRITE);
    if (unlikely(bad))
        report_error(
            &(struct access){address, size, bad, address, OPERATION_WRITE, VIA_SYSCALL, number, 0},
            here());
}

ROUTINE(on_clock_gettime, which, result)
{
    writes(result, sizeof(struct timespec), SYS_clock_gettime);
    return original(which, result);
}

ROUTINE(on_clock_getres, which, result)
{
    writes(result, sizeof(struct timespec), SYS_clock_getres);
    return original(which, result);
}

ROUTINE(on_getcpu, cpu, node)
{
    writes(cpu, sizeof(int), SYS_getcpu);
    writes(node, sizeof(int), SYS_getcpu);
    return original(cpu, node);
}

static u64 on_gettimeofday(u64 result, u64 zone)
{
    writes(result, sizeof(struct timeval), SYS_gettimeofday);
    writes(zone, sizeof(struct timezone), SYS_gettimeofday);
    return true_gettimeofday(result, zone);
}

static u64 on_time(u64 result)
{
    writes(result, sizeof(time_t), SYS_time);
    return true_time(result, 0);
}

ROUTINE(resolve_gettimeofday, first, second)
{
    true_gettimeofday = (original_function *)original(first, second);
    return (u64)on_gettimeofday;
}

ROUTINE(resolve_time, first, second)
{
    true_time = (original_function *)original(first, second);
    return (u64)on_time;
}

void install_clock_checks(void)
{
    interceptors[INTERCEPTOR_CLOCK_GETTIME] = (u64)on_clock_gettime;
    interceptors[INTERCEPTOR_CLOCK_GETRES] = (u64)on_clock_getres;
    interceptors[INTERCEPTOR_GETCPU] = (u64)on_getcpu;
    interceptors[INTERCEPTOR_GETTIMEOFDAY] = (u64)resolve_gettimeofday;
    interceptors[INTERCEPTOR_TIME] = (u64)resolve_time;
}
