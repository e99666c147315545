// Reports unwritten bytes that go to the kernel, and clears the marks of those that come from it.
#include <poll.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include "arch/buffer_table.h"
#include "check/range.h"
#include "marks/unseen.h"
#include "syscalls/call_marks.h"
#include "uninit/questions.h"
#include "unwind/site.h"

// The argument with the buffer, for a call whose result is how much of that it has written; or 0.
static u32 counted_buffer(const struct call *call)
{
    switch (call->number) {
    case SYS_read:
    case SYS_pread64:
    case SYS_readv:
    case SYS_recvfrom:
    case SYS_readlink:
        return 1;
    case SYS_readlinkat:
        return 2;
    }
    return 0;
}

static bool is_message_part(const struct msghdr *message, u64 address)
{
    return address != (u64)message && address != (u64)message->msg_name &&
           address != (u64)message->msg_control && address != (u64)message->msg_iov;
}

// Other buffers are structures, whose padding and spare fields the kernel ignores.
static bool uses_every_byte(const struct call *call, u64 address)
{
    switch (call->number) {
    case SYS_write:
    case SYS_pwrite64:
    case SYS_sendto:
    case SYS_msgsnd:
    case SYS_mq_timedsend:
        return address == call->argument[1];
    case SYS_writev:
    case SYS_pwritev:
    case SYS_pwritev2:
        return address != call->argument[1];
    case SYS_sendmsg:
        return address != call->argument[1] &&
               is_message_part((const struct msghdr *)call->argument[1], address);
    case SYS_nanosleep:
    case SYS_clock_nanosleep:
        return true;
    }
    return false;
}

void on_call_text(const struct saved_registers *regs, const struct call *call, u64 text, u64 size)
{
    check_written(text, size, VIA_SYSCALL, call->number, cursor_at_site(regs));
}

void on_call_buffer(const struct saved_registers *regs, const struct call *call, u64 address,
                    u64 size, u32 operation)
{
    u32 counted = counted_buffer(call);
    if (!in_views(address))
        return;
    // One that runs off its block is reported as that alone.
    if (operation == OPERATION_READ && uses_every_byte(call, address) &&
        !first_bad_byte(address, size))
        on_call_text(regs, call, address, size);
    if (operation == OPERATION_WRITE && call->number != SYS_readv &&
        !(counted && address == call->argument[counted]))
        mark_written(address, size);
}

// Gives whether any of the first `most` bytes is marked. Without `clears`, that is all it does.
static bool visit_received(const struct call *call, u64 most, bool clears)
{
    const u64 *arguments = call->argument + counted_buffer(call);
    const struct iovec one = {(void *)arguments[0], arguments[1]}, *parts = &one;
    u64 count = 1;
    if (call->number == SYS_readv) {
        parts = (const void *)arguments[0];
        count = (u32)arguments[1];
        if (count > UIO_MAXIOV || !readable((u64)parts, count * sizeof *parts))
            return false;
    }
    bool is_marked = false;
    for (; count && most; count--, parts++) {
        u64 address = (u64)parts->iov_base, size = min(min(parts->iov_len, most), HEAP_LIMIT);
        most -= size;
        if (clears)
            mark_written(address, size);
        else if (in_views(address))
            is_marked |= size > EAGERLY_MARKED || first_marked(address, size);
    }
    return is_marked;
}

// A call that waits inside the runtime would confuse a debugger, and another thread's fork.
static bool may_make(const struct call *call)
{
    if (call->number == SYS_readlink || call->number == SYS_readlinkat ||
        !(state_has(STATE_THREADED) || settings.options & OPTION_DEBUGGER))
        return true;
    struct pollfd ready = {.fd = call->argument[0], .events = POLLIN};
    return !(call->number == SYS_recvfrom && call->argument[3] & MSG_WAITALL) &&
           sys(poll, &ready, 1, 0) == 1;
}

static bool is_listed_ioctl(u32 request)
{
    for (u64 i = 0; i < IOCTL_BUFFER_COUNT; i++)
        if (IOCTL_BUFFERS[i].when.value == request)
            return true;
    return false;
}

// Its argument may be a structure of any size, with pointers to more.
static void on_ioctl(const struct call *call)
{
    u64 argument = call->argument[2];
    if (argument < PAGE || is_listed_ioctl(call->argument[1]))
        return;
    note_unseen_writer(UNSEEN_IOCTL);
    struct holder holder = holder_of(argument);
    if (holder.end)
        mark_written(argument, holder.end - argument);
}

static bool makes_code(const struct call *call)
{
    bool is_file = call->number == SYS_mmap && !(call->argument[3] & (MAP_ANONYMOUS | MAP_SHARED));
    return call->argument[2] & PROT_EXEC && !is_file;
}

static void note_other_writes(const struct call *call)
{
    const u64 *a = call->argument;
    switch (call->number) {
    case SYS_mmap:
    case SYS_mprotect:
    case SYS_pkey_mprotect:
        if (makes_code(call))
            note_unseen_writer(UNSEEN_GENERATED_CODE);
        __attribute__((fallthrough));
    case SYS_munmap:
        mark_written(a[0], round_up(a[1], PAGE)); // nor may the runtime read there any more
        break;
    case SYS_madvise:
        if (a[2] == MADV_DONTNEED || a[2] == MADV_FREE || a[2] == MADV_WIPEONFORK ||
            a[2] == MADV_DONTFORK || a[2] == MADV_DONTNEED_LOCKED || a[2] == MADV_GUARD_INSTALL)
            mark_written(a[0], round_up(a[1], PAGE));
        break;
    case SYS_mremap:
        mark_written(a[0], round_up(a[1], PAGE));
        if (a[3] & MREMAP_FIXED)
            mark_written(a[4], round_up(a[2], PAGE));
        break;
    case SYS_shmat:
        mark_written(a[1], HEAP_LIMIT);
        break;
    case SYS_ioctl:
        on_ioctl(call);
        break;
    case SYS_io_uring_setup:
    case SYS_io_uring_enter:
    case SYS_io_setup:
    case SYS_bpf:
    case SYS_process_vm_writev:
        note_unseen_writer(UNSEEN_KERNEL);
        break;
    }
}

void on_call_with_marks(struct saved_registers *regs, const struct call *call, bool is_made)
{
    note_other_writes(call);
    if (state_has(STATE_CHECKS_OFF)) // and with them those of buffers
        note_unseen_writer(UNSEEN_KERNEL);
    if (is_made)
        return;
    if (in_views(site_sp(regs)))
        note_unseen_writer(UNSEEN_STACK_IN_HEAP);
    bool is_counted = counted_buffer(call), resumes = awaits_result(regs);
    if (resumes || (is_counted && visit_received(call, UINT64_MAX, false) && may_make(call))) {
        long result = perform(call);
        if (is_counted && !failed(result))
            visit_received(call, result, true);
        (resumes ? resume_look_ahead : skip_system_call)(regs, result);
    } else if (is_counted) {
        visit_received(call, UINT64_MAX, true);
    }
}
