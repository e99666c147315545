// Emulates mlockall. The kernel's would count the runtime's terabytes of addresses against
// RLIMIT_MEMLOCK, and with MCL_FUTURE would refuse the memory that a fork or a growing heap needs.
// So the program's mappings are locked one by one, and the tagged heap is not.
#include <sys/resource.h>

#include "base/proc_maps.h"
#include "heap/spans.h"
#include "modules/modules.h"
#include "modules/patch_budget.h"
#include "syscalls/memory_locks.h"

static int future; // the flags of the last mlockall, if it had MCL_FUTURE

static bool is_runtimes(u64 address)
{
    if ((address >= STATE && address < VIEWS_END) || address == UNUSED_BUDGET ||
        module_with_stub(address) || module_with_stub(address + LINKS_BEFORE) ||
        (address >= header->runtime_base && address < round_up(header->runtime_end, PAGE))) {
        return true;
    }
    EACH_MODULE (module)
        if (module->patch == address)
            return true;
    return false;
}

static bool add_size(const struct mapping *mapping, void *total)
{
    *(u64 *)total += is_runtimes(mapping->start) ? 0 : mapping->end - mapping->start;
    return false;
}

static void lock_range(u64 address, u64 size, int flags)
{
    sys(mlock2, address, size, flags & MCL_ONFAULT ? MLOCK_ONFAULT : 0);
}

static bool lock_mapping(const struct mapping *mapping, void *flags)
{
    if (!is_runtimes(mapping->start))
        lock_range(mapping->start, mapping->end - mapping->start, *(int *)flags);
    return false;
}

// Only the kernel knows whether the process has CAP_IPC_LOCK where it counts.
static bool may_lock(u64 size)
{
    struct rlimit limit;
    if (sys(getrlimit, RLIMIT_MEMLOCK, &limit) || size <= limit.rlim_cur)
        return true;
    long trial = map_memory(0, size, PROT_NONE, PRIVATE_MEMORY | MAP_LOCKED);
    return !failed(trial) && !sys(munmap, trial, size);
}

long on_mlockall(const struct call *call)
{
    if (call->number == SYS_munlockall) {
        long failure = perform(call);
        future = failure ? future : 0;
        return failure;
    }
    int flags = call->argument[0];
    if (!(flags & (MCL_CURRENT | MCL_FUTURE)) || flags & ~(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT))
        return perform(call);
    // Without flags it does nothing, and gives EINVAL unless a seccomp filter answers first.
    long failure = perform(&(struct call){.number = SYS_mlockall});
    if (failure != -EINVAL || (failure = sys(mlock, 0, 0)) == -EPERM)
        return failure;

    failure = 0;
    lock(&heap_lock);
    if (flags & MCL_CURRENT) {
        u64 total = counted_heap_bytes();
        each_mapping(add_size, &total);
        if (may_lock(total))
            each_mapping(lock_mapping, &flags);
        else
            failure = -ENOMEM;
    }
    if (!failure)
        future = flags & MCL_FUTURE ? flags : 0;
    unlock(&heap_lock);
    return failure;
}

bool locks_future_mappings(void) { return future; }

void lock_new_mapping(u64 address, u64 size)
{
    if (future)
        lock_range(address, size, future);
}

void memory_locks_after_fork(void) { future = 0; }
