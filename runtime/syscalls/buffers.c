// Checks the memory that a system call is told it may read or write, by the rows of the tables.
#include <linux/aio_abi.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <sys/uio.h>

#include "arch/buffer_table.h"
#include "heap/memory_tags.h"
#include "heap/shadow.h"
#include "intercept/guard_faults.h"
#include "marks/byte_marks.h"
#include "report/report.h"
#include "syscalls/buffers.h"
#include "syscalls/call_marks.h"
#include "threads/transfers.h"

struct checking {
    const struct saved_registers *regs;
    const struct call *call;
    bool *tags_match;
};

static bool check(const struct checking *checking, u64 address, u64 size, u32 operation)
{
    if (unlikely(marks))
        on_call_buffer(checking->regs, checking->call, address, size, operation);
    if (state_has(STATE_MTE) &&
        (may_have_lost_tags(address) || (in_views(address) && !version_of(address))))
        *checking->tags_match = false;
    if (surely_valid(address, size))
        return true;
    struct access access =
        checked_access(address, size, operation, VIA_SYSCALL, checking->call->number);
    if (likely(!access.bad))
        return true;
    report_at_site(checking->regs, &access);
    *checking->tags_match = false;
    if (state_has(STATE_GUARD) && in_views(access.bad)) // the call goes ahead as it would have
        open_pages(access.bad, min(size - (access.bad - address), REGION), READ_WRITE);
    return false;
}

// The kernel answers a wild pointer with EFAULT, so we must not crash on one.
static bool may_look_at(const struct checking *checking, u64 address, u64 size)
{
    return check(checking, address, size, OPERATION_READ) && readable(address, size);
}

// False if it is negative, or a field that cannot be read. The structure's own row reports that.
static bool read_operand(const struct call *call, u16 operand, u64 *value)
{
    u64 word = call->argument[operand_argument(operand)], size = operand_size(operand);
    if (operand & IS_FIELD) {
        u64 field = word + operand_offset(operand);
        if (first_forbidden_byte(field, size, OPERATION_READ) || !readable(field, size))
            return false;
        copy_bytes(&word, (const void *)field, size);
    }
    *value = word & UINT64_MAX >> (64 - 8 * size);
    return !(operand & IS_SIGNED && *value >> (8 * size - 1));
}

INLINE bool holds(const struct call *call, const struct condition *condition)
{
    u64 value = call->argument[operand_argument(condition->operand)];
    if (condition->operand & IS_FIELD && !read_operand(call, condition->operand, &value))
        return false;
    return ((value & condition->mask) == condition->value) != condition->negated;
}

// Saturates, so that no count can wrap round to a small size.
static u64 array_size(u64 fixed, u64 count, u64 each)
{
    u64 size;
    if (__builtin_mul_overflow(count, each, &size) || __builtin_add_overflow(size, fixed, &size))
        return UINT64_MAX;
    return size;
}

static u64 range_size(const struct buffer *buffer, u64 count)
{
    count -= min(count, buffer->uncounted);
    u64 elements = count ? ((count - 1) >> buffer->element_bits) + 1 : 0;
    return array_size(buffer->fixed, elements, buffer->each);
}

static void check_text(const struct checking *checking, u64 text, u64 most)
{
    u64 size = text_range_size(text, most);
    if (check(checking, text, size, OPERATION_READ) && unlikely(marks))
        on_call_text(checking->regs, checking->call, text, size);
}

// A page is probed only as the array enters it.
static bool read_pointer(const struct checking *checking, u64 array, u64 index, u64 *pointer)
{
    u64 at = array + index * sizeof *pointer;
    bool enters_page = !index || (at - 1) / PAGE != (at + sizeof *pointer - 1) / PAGE;
    if (!check(checking, at, sizeof *pointer, OPERATION_READ) ||
        (enters_page && !readable(at, sizeof *pointer)))
        return false;
    *pointer = *(const u64 *)at;
    return *pointer;
}

static void check_texts(const struct checking *checking, u64 array)
{
    for (u64 i = 0, text; read_pointer(checking, array, i, &text); i++)
        check_text(checking, text, UNLIMITED);
}

static void check_vectors(const struct checking *checking, u64 address, u64 count, u32 operation,
                          u64 most)
{
    if (!count || count > UIO_MAXIOV ||
        !may_look_at(checking, address, count * sizeof(struct iovec)))
        return;
    for (const struct iovec *part = (const void *)address; count--; part++)
        check(checking, (u64)part->iov_base, min(part->iov_len, most), operation);
}

static void check_message(const struct checking *checking, u64 address, u32 operation, u64 most)
{
    const struct msghdr *message = (const void *)address;
    if (!may_look_at(checking, address, sizeof *message))
        return;
    if (operation == OPERATION_WRITE) // its lengths and flags are results too
        check(checking, address, sizeof *message, OPERATION_WRITE);
    u64 name_size = min(message->msg_namelen, sizeof(struct sockaddr_storage));
    check(checking, (u64)message->msg_name, name_size, operation);
    check(checking, (u64)message->msg_control, message->msg_controllen, operation);
    check_vectors(checking, (u64)message->msg_iov, message->msg_iovlen, operation, most);
}

static void check_messages(const struct checking *checking, u64 address, u64 count, u32 operation,
                           u64 most)
{
    count = min(count, UIO_MAXIOV);
    if (check(checking, address, count * sizeof(struct mmsghdr), OPERATION_WRITE))
        for (u64 i = 0; i < count; i++)
            check_message(checking, address + i * sizeof(struct mmsghdr), operation, most);
}

static void check_iocbs(const struct checking *checking, u64 array, u64 count)
{
    for (u64 i = 0, address; i < count && read_pointer(checking, array, i, &address); i++) {
        const struct iocb *request = (const void *)address;
        if (!may_look_at(checking, address, sizeof *request))
            return;
        u32 code = request->aio_lio_opcode;
        u32 operation =
            code == IOCB_CMD_PREAD || code == IOCB_CMD_PREADV ? OPERATION_WRITE : OPERATION_READ;
        if (code == IOCB_CMD_PREAD || code == IOCB_CMD_PWRITE)
            check(checking, request->aio_buf, request->aio_nbytes, operation);
        else if (code == IOCB_CMD_PREADV || code == IOCB_CMD_PWRITEV)
            check_vectors(checking, request->aio_buf, request->aio_nbytes, operation, UNLIMITED);
    }
}

// pselect6 has no spare argument for the mark of the runtime's own calls. But where it is the only
// such call, the program is about to make it too.
static long select_now(u64 count, u64 exceptional)
{
#ifdef SYS_select
    return sys(select, count, NULL, NULL, exceptional, &(struct timeval){0});
#else
    return system_call(SYS_pselect6, count, 0, 0, exceptional, (u64) & (struct timespec){0}, 0);
#endif
}

// Asks select about that descriptor alone. Beyond the table, its bit is neither read nor cleared.
static COLD bool descriptor_table_reaches(u64 descriptor)
{
    u64 size = descriptor / 8 + sizeof(long);
    long set = map_memory(0, size, READ_WRITE, PRIVATE_MEMORY), ready;
    if (failed(set))
        return false;
    u8 *byte = (u8 *)set + descriptor / 8;
    *byte = 1 << descriptor % 8;
    do
        ready = select_now(descriptor + 1, set);
    while (ready == -EINTR);
    bool reaches = ready == -EBADF || ready > 0 || !*byte;
    sys(munmap, set, size);
    return reaches;
}

// The kernel is asked only about a set that would be too short.
static bool overruns_set(const struct buffer *buffer, u64 set, u64 count)
{
    if (count <= buffer->most)
        return false;
    u64 bad = first_forbidden_byte(set, range_size(buffer, count), OPERATION_WRITE);
    u64 descriptor = 8 * ((bad - set) & -sizeof(long));
    return bad && descriptor >= buffer->most && descriptor_table_reaches(descriptor);
}

static bool discards_data(int file)
{
    return socket_option(file, SO_TYPE) == SOCK_STREAM && socket_option(file, SO_DOMAIN) != AF_UNIX;
}

static u64 most_touched(const struct call *call, const struct buffer *buffer, u64 address,
                        u64 count)
{
    if (buffer->bound == BOUND_DESCRIPTOR_TABLE && overruns_set(buffer, address, count))
        return count;
    if (buffer->bound == BOUND_MAY_DISCARD && discards_data(call->argument[0]))
        return 0;
    if (buffer->bound == BOUND_PAGE_SIZE && count && PAGE > LEAST_PAGE)
        return ((count - 1) / PAGE + 1) * LEAST_PAGE;
    return buffer->most ?: UNLIMITED;
}

static void check_buffer(const struct checking *checking, const struct buffer *buffer)
{
    u64 address, count;
    u32 operation = buffer->written ? OPERATION_WRITE : OPERATION_READ;
    if (!read_operand(checking->call, buffer->pointer, &address) ||
        (buffer->shape <= SHAPE_TEXT && !may_be_checked(address)) ||
        !read_operand(checking->call, buffer->count, &count) ||
        (buffer->limit && count > buffer->limit))
        return;
    u64 most = most_touched(checking->call, buffer, address, count);
    switch (buffer->shape) {
    case SHAPE_RANGE:
        if (check(checking, address, range_size(buffer, min(count, most)), operation) &&
            buffer->updated)
            check(checking, address, buffer->fixed, OPERATION_WRITE);
        break;
    case SHAPE_TEXT:
        check_text(checking, address, most);
        break;
    case SHAPE_TEXTS:
        check_texts(checking, address);
        break;
    case SHAPE_VECTORS:
        check_vectors(checking, address, count, operation, most);
        break;
    case SHAPE_MESSAGE:
        check_message(checking, address, operation, most);
        break;
    case SHAPE_MESSAGES:
        check_messages(checking, address, count, operation, most);
        break;
    case SHAPE_IOCBS:
        check_iocbs(checking, address, count);
        break;
    }
}

static u16 first_rows[512]; // by a call's number; row 0 is another call's if it has none

void index_buffers(void)
{
    for (u64 row = CALL_BUFFER_COUNT; row--;)
        first_rows[CALL_BUFFERS[row].number] = row;
}

static void check_ioctl(const struct checking *checking)
{
    u32 request = checking->call->argument[1];
    for (u64 i = 0; i < IOCTL_BUFFER_COUNT; i++)
        if (unlikely(IOCTL_BUFFERS[i].when.value == request))
            check_buffer(checking, &IOCTL_BUFFERS[i]);
}

bool check_buffers(const struct saved_registers *regs, const struct call *call)
{
    if (state_has(STATE_CHECKS_OFF))
        return false;
    bool tags_match = true;
    struct checking checking = {regs, call, &tags_match};
    if (call->number == SYS_ioctl)
        check_ioctl(&checking);
    for (const struct buffer *row = CALL_BUFFERS + first_rows[call->number % COUNT_OF(first_rows)];
         row < CALL_BUFFERS + CALL_BUFFER_COUNT && row->number == call->number; row++)
        if (holds(call, &row->when) && holds(call, &row->also))
            check_buffer(&checking, row);
    return tags_match;
}
