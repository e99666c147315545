// Builds records, and delivers each by the first way that is open: the journal file, adidbg's
// socket, or the spool. The file is opened for each write, because programs close every descriptor.
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/state.h"
#include "journal/client.h"
#include "journal/journal.h"
#include "journal/spool.h"

#define COMMAND_LIMIT (8 * KIB)

struct lock report_lock;
static char journal_path[PATH_SIZE];
static char command[COMMAND_LIMIT];
static u64 command_size;
static bool errors_unrecorded;
static u32 notices_given;

static u8 draft[RECORD_LIMIT] __attribute__((aligned(8)));
static u64 draft_size;

static struct record new_record(u32 type, u32 pid, const void *payload, u64 size)
{
    return (struct record){RECORD_MAGIC, type,          size,
                           pid,          header->image, sum_of_words(payload, size)};
}

static bool append_to_file(const struct iovec *parts, u32 count, u64 size)
{
    // Writing past a limit on file size would kill the program.
    struct rlimit limit;
    if (sys(getrlimit, RLIMIT_FSIZE, &limit) || limit.rlim_cur != RLIM_INFINITY)
        return false;
    long file = sys(openat, AT_FDCWD, journal_path, O_WRONLY | O_APPEND | O_CLOEXEC | O_NOFOLLOW);
    if (failed(file))
        return false;
    long written = sys(writev, file, parts, count), end = sys(lseek, file, 0, SEEK_CUR);
    if (written == (long)size && !failed(end))
        note_journal_end(end);
    else if (written > 0 && written < (long)size)
        note_torn_record(written);
    sys(close, file);
    return written == (long)size;
}

static void deliver(u32 type, const struct iovec *parts, u32 count, u64 size)
{
    if (append_to_file(parts, count, size) || ask_to_append(parts, count) ||
        spool_record(type, parts, count, size) || type != RECORD_TYPE_ERROR) {
        return;
    }
    if (!exchange(&errors_unrecorded, true))
        print_error(
            "this process has made an error and has no way to record it, so it will not exit"
            " with status 0; let it reach the directory of adidbg's records");
}

bool has_unrecorded_errors(void) { return errors_unrecorded; }

// Takes no lock and changes no private memory, so the child of a vfork may call it.
void journal_send(u32 type, const void *payload, u64 size)
{
    if (muted())
        return;
    struct record record = new_record(type, sys(getpid), payload, size);
    u64 zeros = 0, padded = round_up(size, 8);
    struct iovec parts[] = {
        {&record, sizeof record}, {(void *)payload, size}, {&zeros, padded - size}};
    deliver(type, parts, COUNT_OF(parts), sizeof record + padded);
}

struct record *begin_record(u32 type)
{
    struct record *record = (struct record *)(draft + draft_size);
    if (draft_size + sizeof *record > sizeof draft)
        return NULL;
    *record = (struct record){.type = type};
    draft_size += sizeof *record;
    return record;
}

void add_bytes(const void *bytes, u64 size)
{
    if (draft_size + size <= sizeof draft)
        copy_bytes(draft + draft_size, bytes, size);
    draft_size += size;
}

// A part that does not fit is left out whole.
void end_record(struct record *record)
{
    if (!record || draft_size > sizeof draft) {
        draft_size = record ? (u64)((u8 *)record - draft) : min(draft_size, sizeof draft & -8UL);
        return;
    }
    u64 size = draft + draft_size - (u8 *)(record + 1);
    while (draft_size % 8)
        draft[draft_size++] = 0;
    *record = new_record(record->type, header->pid, record + 1, size);
}

void add_command(void) { add_bytes(command, command_size); }

void send_record(struct record *record)
{
    end_record(record);
    journal_send(record->type, record + 1, record->size);
    draft_size = 0;
}

const struct record *keep_record(struct record *record)
{
    struct record *kept = arena_take(&journal_arena, round_up(draft_size, 8));
    if (!kept) {
        send_record(record);
        return NULL;
    }
    end_record(record);
    copy_bytes(kept, record, draft_size);
    draft_size = 0;
    store_release(&header->journal_used, journal_arena.used);
    struct iovec whole = {kept, sizeof *kept + round_up(kept->size, 8)};
    deliver(kept->type, &whole, 1, whole.iov_len);
    return kept;
}

void journal_start(int argc, char **argv)
{
    append_text(append_text(journal_path, run_directory), "/" JOURNAL_NAME);
    map_spool();
    note_stderr();
    for (int i = 0; i < argc && command_size < sizeof command; i++) {
        u64 length = min(text_length(argv[i]), sizeof command - command_size - 1);
        copy_bytes(command + command_size, argv[i], length);
        command_size += length + 1;
    }
    struct record *record = begin_record(RECORD_TYPE_START);
    add_command();
    keep_record(record);
}

// There is no state to lean on.
void report_failure_to_start(u32 notice, u64 value, const char *message)
{
    struct note_record note = {notice, value};
    struct record record = {RECORD_MAGIC,
                            RECORD_TYPE_NOTE,
                            sizeof note,
                            sys(getpid),
                            0,
                            sum_of_words(&note, sizeof note)};
    struct iovec parts[] = {{&record, sizeof record}, {&note, sizeof note}};
    if (!ask_to_append(parts, COUNT_OF(parts)))
        print_error(message);
    if (is_launched())
        sys(exit_group, STATUS_FAILED); // nothing could fail the run later
}

// The child keeps the START record, and none of its parent's errors.
void journal_after_fork(void)
{
    const struct record *start = (const struct record *)header->journal;
    errors_unrecorded = false;
    header->journal_used = journal_arena.used = sizeof *start + round_up(start->size, 8);
}

void notify_once(u32 notice, u64 value)
{
    if (muted() || fetch_or(&notices_given, 1 << notice) & 1 << notice)
        return;
    struct note_record note = {notice, value};
    lock(&report_lock);
    struct record *record = begin_record(RECORD_TYPE_NOTE);
    add_bytes(&note, sizeof note);
    keep_record(record);
    unlock(&report_lock);
}
