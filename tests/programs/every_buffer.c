// Makes the system call of every row of the runtime's tables, with good buffers and bad ones.
//
// It prints a line for each trial: its number, the call's number, what was tried, and the kind of
// error that is due. A trial's number is spelt in binary by the frames on its stack. A seccomp
// filter fails every call that has a heap pointer among its arguments, so none takes effect.
#include <errno.h>
#include <linux/aio_abi.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "buffer_table.h"
#include "case.h"

#define HEAP_SHIFT 45 // a pointer to the tagged heap, in its usual place, has this highest bit
#define FILTERED ENOTRECOVERABLE
#define GARBAGE 0xdead000000000000
#define STRUCTURE_SIZE 256
#define DATA_SIZE 10
#define TRIAL_BITS 13

enum trial { GOOD, SHORT, FREED, HUGE, NEGATIVE, OTHER_REQUEST };
static const char *const TRIALS[] = {"good", "short", "freed", "huge", "negative", "other-request"};

static uint64_t number, arguments[6];

#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define LOAD(offset) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset)
#define FAIL_HEAP_POINTER(argument)                                                                \
    LOAD(offsetof(struct seccomp_data, args[argument]) + 4),                                       \
        BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, HEAP_SHIFT - 32),                                      \
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 1, 0, 1),                                              \
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | FILTERED)

static void install_filter(void)
{
    static struct sock_filter code[] = {
        FAIL_HEAP_POINTER(0), FAIL_HEAP_POINTER(1), FAIL_HEAP_POINTER(2),
        FAIL_HEAP_POINTER(3), FAIL_HEAP_POINTER(4), FAIL_HEAP_POINTER(5), ALLOW,
    };
    struct sock_fprog program = {.len = sizeof code / sizeof *code, .filter = code};
    require(!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    require(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

static void make_call(void)
{
    const uint64_t *a = arguments;
    bool filtered = false;
    for (int i = 0; i < 6; i++)
        filtered |= a[i] >> HEAP_SHIFT == 1;
    require(filtered);
    require(syscall(number, a[0], a[1], a[2], a[3], a[4], a[5]) == -1);
}

static void spell(unsigned trial, int bits);
static void zero(unsigned trial, int bits) { spell(trial, bits); }
static void one(unsigned trial, int bits) { spell(trial, bits); }

static void spell(unsigned trial, int bits)
{
    if (!bits)
        make_call();
    else
        (trial & 1 ? one : zero)(trial >> 1, bits - 1);
}

static void set_operand(uint16_t operand, uint64_t value)
{
    uint64_t *argument = &arguments[operand_argument(operand)];
    if (!(operand & IS_FIELD)) {
        *argument = operand_size(operand) < 8 ? (uint32_t)value | GARBAGE : value;
        return;
    }
    if (!*argument)
        *argument = (uint64_t)calloc(1, STRUCTURE_SIZE);
    memcpy((char *)*argument + operand_offset(operand), &value, operand_size(operand));
}

static void set_condition(const struct condition *condition, bool holds)
{
    uint32_t changed = holds == condition->negated ? condition->mask : 0;
    if (condition->mask)
        set_operand(condition->operand, condition->value ^ changed);
}

static void *copy_of(const void *data, size_t size) { return memcpy(malloc(size), data, size); }
#define ON_HEAP(...) copy_of(&(__VA_ARGS__), sizeof(__VA_ARGS__))

// What the row's pointer must lead to, for the call to reach `data`.
static void *wrap(const struct buffer *row, char *data)
{
    struct iovec part = {.iov_base = data, .iov_len = DATA_SIZE};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = ON_HEAP(part), .msg_iovlen = 1}};
    struct iocb request = {
        .aio_lio_opcode = IOCB_CMD_PWRITE, .aio_buf = (uint64_t)data, .aio_nbytes = DATA_SIZE};
    switch (row->shape) {
    case SHAPE_TEXTS:
        return ON_HEAP((char *[]){"first", data, NULL});
    case SHAPE_VECTORS:
        return ON_HEAP(part);
    case SHAPE_MESSAGE:
    case SHAPE_MESSAGES:
        return ON_HEAP(message);
    case SHAPE_IOCBS:
        return ON_HEAP((void *[]){ON_HEAP(request)});
    }
    return data;
}

static bool is_text(const struct buffer *row)
{
    return row->shape == SHAPE_TEXT || row->shape == SHAPE_TEXTS;
}

// Gives the size of the buffer that the count calls for.
static size_t choose_count(const struct buffer *row, uint64_t *count)
{
    if (row->shape != SHAPE_RANGE) {
        *count = 1;
        return row->most && row->most < DATA_SIZE ? row->most : DATA_SIZE;
    }
    uint64_t elements = row->element_bits ? 3 : row->most ?: row->limit ?: DATA_SIZE;
    *count = (elements << row->element_bits) + row->uncounted;
    return row->fixed + elements * row->each;
}

static bool applies(const struct buffer *row, enum trial trial)
{
    bool counted = row->shape == SHAPE_RANGE && row->each;
    if (trial == HUGE)
        return counted && !row->limit && !row->most;
    if (trial == NEGATIVE)
        return counted && row->count & IS_SIGNED;
    // The opposite of a flag may have a row of its own.
    return trial != OTHER_REQUEST || (row->when.mask == UINT32_MAX && !row->when.negated);
}

static void try_row(const struct buffer *row, enum trial trial)
{
    static unsigned trials;
    uint64_t count, top_bit = 1UL << (8 * operand_size(row->count) - 1);
    size_t size = choose_count(row, &count);
    if (trial == HUGE) // which is 0 if it is cut to 32 bits, or its product wraps
        count = row->count & IS_SIGNED ? top_bit / 2 : top_bit;
    if (trial == NEGATIVE)
        count = top_bit + count;
    char *data = calloc(1, size - (trial == SHORT));
    if (is_text(row))
        memset(data, 'x', size - 1);

    number = row->number;
    memset(arguments, 0, sizeof arguments);
    set_condition(&row->when, trial != OTHER_REQUEST);
    set_condition(&row->also, true);
    set_operand(row->pointer, (uint64_t)wrap(row, data));
    if (row->count || row->each)
        set_operand(row->count, count);
    if (trial == FREED || trial == OTHER_REQUEST)
        free(data);

    const char *due = trial == SHORT || trial == HUGE ? "AB" : trial == FREED ? "FM" : NULL;
    printf("%u %u %s %s%s\n", trials, row->number, TRIALS[trial], due ?: "none",
           !due ? "" : row->written ? "W" : "R");
    require(trials < 1 << TRIAL_BITS);
    spell(trials++, TRIAL_BITS);
}

static void try_table(const struct buffer *rows, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        require(rows[i].number < 512);
        for (size_t j = 0; i && rows[i - 1].number != rows[i].number && j < i; j++)
            require(rows[j].number != rows[i].number); // a call's rows lie together
        for (enum trial trial = GOOD; trial <= OTHER_REQUEST; trial++)
            if (applies(&rows[i], trial))
                try_row(&rows[i], trial);
    }
}

int main(void)
{
    static char output[BUFSIZ];
    setvbuf(stdout, output, _IOFBF, sizeof output);
    install_filter();
    require(syscall(SYS_getppid, malloc(1)) == -1 && errno == FILTERED);
    try_table(CALL_BUFFERS, CALL_BUFFER_COUNT);
    try_table(IOCTL_BUFFERS, IOCTL_BUFFER_COUNT);
    return 0;
}
