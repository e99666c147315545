// Puts a rule in front of each seccomp filter that the program installs, to allow the calls that
// carry OWN_CALL_MARK. The program's own calls meet its filter as it wrote it. The rule names no
// address, so it holds for the runtime of a program that is executed under the filter too.
#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include "edits/first_call.h"
#include "journal/journal.h"
#include "report/report.h"
#include "syscalls/seccomp.h"
#include "unwind/site.h"

#define LOAD(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define LOAD_FIELD(field) LOAD(offsetof(struct seccomp_data, field))
#define LOAD_UPPER_HALF(field) LOAD(offsetof(struct seccomp_data, field) + 4)
#define IF_EQUAL(value, skip, otherwise) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, skip, otherwise)
#define RETURN(action) BPF_STMT(BPF_RET | BPF_K, action)

static const struct sock_filter PREFIX[] = {
    LOAD_FIELD(arch),
    IF_EQUAL(SECCOMP_ARCH, 0, 11),
    LOAD_FIELD(nr),
    IF_EQUAL(SYS_rt_sigreturn, 8, 0), // the runtime has handlers of its own
    IF_EQUAL(SYS_mmap, 0, 2),
    LOAD_UPPER_HALF(args[4]),
    IF_EQUAL(OWN_CALL_MARK, 5, 6),
    BPF_STMT(BPF_MISC | BPF_TAX, 0),
    LOAD_FIELD(args[5]),
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_X, 0, 0, 3),
    LOAD_UPPER_HALF(args[5]),
    IF_EQUAL(OWN_CALL_MARK, 0, 1),
    RETURN(SECCOMP_RET_ALLOW),
    BPF_STMT(BPF_LD | BPF_IMM, 0), // a filter starts with both registers 0
    BPF_STMT(BPF_LDX | BPF_IMM, 0),
};

static const struct sock_filter STRICT_MODE[] = {
    LOAD_FIELD(nr),           IF_EQUAL(SYS_read, 3, 0),        IF_EQUAL(SYS_write, 2, 0),
    IF_EQUAL(SYS_exit, 1, 0), RETURN(SECCOMP_RET_KILL_THREAD), RETURN(SECCOMP_RET_ALLOW),
};

static long strict_thread; // the id of the last to enter strict mode
static bool has_trapping_filter;

// Makes the call, whose third argument is the filter, with these rules behind the prefix.
static long install(struct call call, const struct sock_filter *rules, u64 count)
{
    u64 size = sizeof PREFIX + count * sizeof *rules;
    long memory = map_memory(0, size, READ_WRITE, PRIVATE_MEMORY);
    if (failed(memory))
        return memory;
    copy_bytes((void *)memory, PREFIX, sizeof PREFIX);
    copy_bytes((void *)(memory + sizeof PREFIX), rules, count * sizeof *rules);
    struct sock_fprog filter = {.len = COUNT_OF(PREFIX) + count, .filter = (void *)memory};
    call.argument[2] = (u64)&filter;
    long result = perform(&call);
    sys(munmap, memory, size);
    return result;
}

static bool may_trap(const struct sock_fprog *filter)
{
    for (const struct sock_filter *rule = filter->filter; rule < filter->filter + filter->len;
         rule++)
        if (rule->code == (BPF_RET | BPF_K) &&
            (rule->k & SECCOMP_RET_ACTION_FULL) == SECCOMP_RET_TRAP)
            return true;
    return false;
}

bool filter_may_trap(void) { return has_trapping_filter; }

static void add_filter(struct saved_registers *regs, const struct call *call)
{
    const struct sock_fprog *filter = (const void *)call->argument[2];
    if (!readable((u64)filter, sizeof *filter) || !filter->len || filter->len > BPF_MAXINSNS ||
        !readable((u64)filter->filter, filter->len * sizeof *filter->filter)) {
        return; // the kernel refuses it
    }
    has_trapping_filter |= may_trap(filter);
    if (filter->len + COUNT_OF(PREFIX) > BPF_MAXINSNS) {
        notify_once(NOTICE_FILTER_TOO_LONG, BPF_MAXINSNS - COUNT_OF(PREFIX));
        if (HAS_LAZY_PATCHES)
            patch_all_functions();
    } else {
        skip_system_call(regs, install(*call, filter->filter, filter->len));
    }
}

// Strict mode admits no exception, so a filter stands in for it.
static void enter_strict_mode(struct saved_registers *regs)
{
    if (sys(prctl, PR_GET_SECCOMP) || sys(prctl, PR_SET_NO_NEW_PRIVS, 1))
        return; // the kernel refuses it after a filter
    struct call call = {SYS_prctl, {PR_SET_SECCOMP, SECCOMP_MODE_FILTER}};
    if (!install(call, STRICT_MODE, COUNT_OF(STRICT_MODE))) {
        strict_thread = sys(gettid);
        skip_system_call(regs, 0);
    }
}

NOINLINE void on_seccomp_call(struct saved_registers *regs, struct call *call)
{
    const u64 *a = call->argument;
    bool by_prctl = call->number == SYS_prctl;
    if (by_prctl && (int)a[0] != PR_SET_SECCOMP)
        return;
    if (by_prctl ? a[1] == SECCOMP_MODE_FILTER : (u32)a[0] == SECCOMP_SET_MODE_FILTER)
        add_filter(regs, call);
    else if (by_prctl ? a[1] == SECCOMP_MODE_STRICT
                      : (u32)a[0] == SECCOMP_SET_MODE_STRICT && !(u32)a[1] && !a[2])
        enter_strict_mode(regs);
}

// Strict mode ends a process by SIGKILL, where the filter would by SIGSYS.
void enforce_strict_mode(const struct call *call)
{
    u64 number = call->number;
    if (likely(!strict_thread) || state_has(STATE_THREADED) || number == SYS_read ||
        number == SYS_write || number == SYS_exit || number == SYS_rt_sigreturn) {
        return;
    }
    report_ending();
    sys(kill, strict_thread, SIGKILL);
}
