// Gives the child of a fork a heap of its own. The small blocks are shared memory, which the kernel
// would not copy. This happens at the system call: pthread_atfork handlers come too late.
#include <sched.h>

#include "base/sigmask.h"
#include "edits/first_call.h"
#include "heap/thread_cache.h"
#include "journal/debugger.h"
#include "pools/regions.h"
#include "remap/remap.h"
#include "report/report.h"
#include "syscalls/exec.h"
#include "syscalls/exit.h"
#include "syscalls/fork.h"
#include "syscalls/holes.h"
#include "syscalls/memory_locks.h"
#include "syscalls/seccomp.h"
#include "threads/stop_world.h"
#include "threads/thread_records.h"
#include "unwind/site.h"

// The start of clone3's argument, which older headers lack.
struct clone_request {
    u64 flags, pidfd, child_tid, parent_tid, exit_signal, stack, stack_size, tls, rest[8];
};

struct forking {
    struct call call;
    int *child_tid; // for the child to fill in itself
    bool all_stopped;
};

static void become_child(const struct forking *forking)
{
    enter_snapshot();
    enter_pool_snapshot();
    renew_identity();
    if (forking->child_tid)
        *forking->child_tid = sys(gettid);
    threads_after_fork();
    journal_after_fork();
    errors_after_fork();
    stops_after_fork();
    leaks_after_fork();
    memory_locks_after_fork();
    holes_after_fork();
    if (muted())
        turn_checks_off();
}

static long fork_with_snapshot(void *argument)
{
    struct forking forking = *(struct forking *)argument;
    bool copies = HAS_VIEWS || header->pool_region_count;
    ((struct forking *)argument)->all_stopped = !copies || stop_other_threads();
    long child = take_snapshot() && take_pool_snapshot() ? perform(&forking.call) : -ENOMEM;
    if (!child)
        become_child(&forking);
    resume_other_threads();
    drop_snapshot();
    drop_pool_snapshot();
    return child;
}

NOINLINE void on_clone(struct saved_registers *regs, struct call *call)
{
    u64 *a = call->argument;
    struct clone_request request = {0};
    if (call->number == SYS_clone) {
        request.flags = a[0];
        request.stack = a[1];
        request.parent_tid = a[2];
        request.child_tid = a[CLONE_CHILD_TID_ARGUMENT];
        request.tls = a[CLONE_TLS_ARGUMENT];
    } else if (call->number == SYS_clone3) {
        if (a[1] > sizeof request || !readable(a[0], a[1]))
            return; // the kernel refuses it too
        copy_bytes(&request, (void *)a[0], a[1]);
    }
    if (request.flags & CLONE_THREAD)
        thread_starting(request.flags & CLONE_SETTLS ? request.tls : 0);
    else
        adi_fork_hook();
    if (request.flags & CLONE_THREAD && request.flags & CLONE_SETTLS)
        note_thread_start(regs, request.tls, request.parent_tid);
    if ((request.flags & (CLONE_VM | CLONE_THREAD)) == CLONE_VM)
        before_sharing_memory(request.flags & CLONE_VFORK);
    if (request.flags & CLONE_VM)
        return;

    // The child must run our code first, so it moves to its own stack later. And the kernel would
    // write its id while the small blocks are still the parent's.
    struct forking forking = {.call = *call};
    u64 child_stack = request.stack ? request.stack + request.stack_size : 0;
    request.stack = request.stack_size = 0;
    if (request.flags & CLONE_CHILD_SETTID && pool_offset(request.child_tid) != NOWHERE) {
        request.flags &= ~CLONE_CHILD_SETTID;
        forking.child_tid = (int *)request.child_tid;
    }
    if (call->number == SYS_clone) {
        forking.call.argument[0] = request.flags;
        forking.call.argument[1] = 0;
    } else {
        forking.call.argument[0] = (u64)&request;
    }

    // The handler would run under the locks, and so could not have a function patched.
    if (HAS_LAZY_PATCHES && filter_may_trap() && program_actions[SIGSYS].handler)
        patch_all_functions();

    // The present stack may be a block, and so be part of what is copied.
    static char stack[32 * KIB] __attribute__((aligned(16)));
    lock_all();
    long child = call_on_stack(&forking, fork_with_snapshot, stack + sizeof stack);
    unlock_all();
    if (child && !forking.all_stopped)
        notify_once(NOTICE_THREAD_NOT_STOPPED, 0);
    if (child && state_has(STATE_POOL_FORKED))
        notify_once(NOTICE_POOL_FORKED, 0);
    skip_system_call(regs, child);
    if (child || !child_stack)
        return;
    if (state_has(STATE_MTE))
        restore_tag_checks(0);
    resume_on_stack(regs, child_stack);
}
