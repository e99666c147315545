// Keeps the runtime's addresses out of RLIMIT_AS, and holds the heap to that and to RLIMIT_DATA.
//
// The kernel's limit on address space is the program's plus the reservation, and it does not count
// the reservation as data. The heap lies inside that, so it has to keep to both limits by itself.
#include <sys/resource.h>

#include "edits/first_call.h"
#include "heap/spans.h"
#include "modules/patch_budget.h"
#include "syscalls/rlimits.h"
#include "unwind/site.h"

static u64 for_kernel(u64 limit)
{
    return limit >= RLIM_INFINITY - RESERVATION ? RLIM_INFINITY : limit + RESERVATION;
}
static u64 for_program(u64 limit)
{
    return limit == RLIM_INFINITY || limit < RESERVATION ? limit : limit - RESERVATION;
}

void read_memory_limits(void)
{
    struct rlimit addresses, data;
    if (sys(getrlimit, RLIMIT_AS, &addresses) || sys(getrlimit, RLIMIT_DATA, &data))
        return;
    if (addresses.rlim_cur != RLIM_INFINITY)
        start_patch_budget();
    // With a soft limit of 0 on data, the kernel holds mmap to the hard one.
    heap_allowance = min(for_program(addresses.rlim_cur), data.rlim_cur ?: data.rlim_max);
}

void on_limit_call(struct saved_registers *regs, struct call *call)
{
    u64 *a = call->argument;
    bool by_pid = call->number == SYS_prlimit64;
    u64 none = 0, *wanted = by_pid ? &a[2] : call->number == SYS_setrlimit ? &a[1] : &none;
    u64 previous = by_pid ? a[3] : call->number == SYS_getrlimit ? a[1] : 0;
    int resource = a[by_pid];
    struct rlimit raised;
    if ((resource != RLIMIT_AS && resource != RLIMIT_DATA) ||
        (by_pid && (int)a[0] && (int)a[0] != sys(getpid)) ||
        (*wanted && !readable(*wanted, sizeof raised))) {
        return;
    }
    if (*wanted && resource == RLIMIT_AS) {
        const struct rlimit *limit = (const void *)*wanted;
        raised = (struct rlimit){for_kernel(limit->rlim_cur), for_kernel(limit->rlim_max)};
        *wanted = (u64)&raised;
        if (raised.rlim_cur != RLIM_INFINITY && owns_state())
            start_patch_budget(); // the process may already have more than the limit
    }
    if (HAS_LAZY_PATCHES && *wanted && resource == RLIMIT_DATA &&
        ((struct rlimit *)*wanted)->rlim_cur != RLIM_INFINITY)
        patch_all_functions(); // making code writable counts against it
    long failure = perform(call);
    if (!failure && previous && resource == RLIMIT_AS) {
        struct rlimit *limit = (void *)previous;
        *limit = (struct rlimit){for_program(limit->rlim_cur), for_program(limit->rlim_max)};
    }
    if (owns_state())
        read_memory_limits();
    skip_system_call(regs, failure);
}
