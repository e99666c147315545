// Stores records in shared memory, with no lock and no system call that has to succeed.
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/stat.h>
#include <time.h>

#include "base/state.h"
#include "journal/client.h"
#include "journal/spool.h"

// How long the heartbeat may stand still. Where the socket fails, adidbg has most likely gone.
#define PATIENCE (2 * SECOND)
#define PATIENCE_WITHOUT_SOCKET (SECOND / 2)
#define VERDICT_PATIENCE (30 * SECOND)
#define SHORTEST_NAP (MILLISECOND / 20)
#define LONGEST_NAP (10 * MILLISECOND)

#define spool ((struct spool_header *)SPOOL)
static u64 spool_size; // 0 if none is mapped
static struct handshake *handshake;

// A store would raise SIGBUS if the file has been truncated, or a copy-on-write disk is full. Where
// the kernel cannot be asked, the store goes ahead.
static bool may_store(const void *place, u64 size)
{
    u64 start = (u64)place & -PAGE;
    long failure = sys(madvise, start, (u64)place + size - start, MADV_POPULATE_WRITE);
    return failure == -EINVAL ? readable((u64)place, size) : failure != -EFAULT;
}

static bool is_usable(void)
{
    return spool_size && may_store(spool, sizeof *spool) && spool->magic == SPOOL_MAGIC;
}

static u64 map_file(long file)
{
    struct stat status;
    if (sys(fstat, file, &status) || (u64)status.st_size < sizeof *spool)
        return 0;
    u64 size = min(status.st_size, SPOOL_SIZE);
    if (failed(sys(mmap, SPOOL, size, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0)))
        return 0;
    sys(madvise, SPOOL, size, MADV_DONTDUMP);
    sys(madvise, SPOOL, size, MADV_RANDOM); // or reading the header would read all of it ahead
    return size;
}

void map_spool(void)
{
    static char path[PATH_SIZE];
    append_text(append_text(path, run_directory), "/" SPOOL_NAME);
    long file = sys(openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (failed(file))
        file = ask_for_shared_file(ASK_SPOOL);
    spool_size = failed(file) ? 0 : map_file(file);
    if (!failed(file))
        sys(close, file);
    if (settings.options & OPTION_AWAIT_REPORTS && spool_size >= HANDSHAKE_MIN_SPOOL) {
        spool_size -= sizeof *handshake;
        handshake = (struct handshake *)((u64)spool + spool_size);
    }
}

static bool adidbg_is_printing(void)
{
    return handshake && is_usable() && may_store(handshake, sizeof *handshake) &&
           !load_acquire(&handshake->closed) &&
           load_acquire(&handshake->heartbeat) != load_acquire(&handshake->stalled);
}

// No lock is held and no signal is blocked, so a handler may wait too, and a fork may come.
void await_report(void)
{
    if (!adidbg_is_printing())
        return;
    u32 ticket = fetch_add(&handshake->asked, 1) + 1, beat = handshake->heartbeat;
    u64 patience = wake_adidbg() ? PATIENCE : PATIENCE_WITHOUT_SOCKET, waited = 0, silence = 0;
    for (u64 last = monotonic_ns(); adidbg_is_printing();) {
        u32 answered = load_acquire(&handshake->answered);
        if ((int)(answered - ticket) >= 0)
            return;
        u32 latest = load_acquire(&handshake->heartbeat);
        if (latest != beat)
            silence = 0;
        beat = latest;
        if (silence > patience) {
            store_release(&handshake->stalled, beat);
            return;
        }
        struct timespec nap = {.tv_nsec = min(SHORTEST_NAP + waited / 8, LONGEST_NAP)};
        sys(futex, &handshake->answered, FUTEX_WAIT, answered, &nap);
        // Time for which this process was stopped as well, as by Ctrl-Z, does not count.
        u64 now = monotonic_ns(), step = now ? min(now - last, 10 * LONGEST_NAP) : LONGEST_NAP;
        last = now;
        waited += step;
        silence += step;
    }
}

u32 ask_for_verdict(u32 ending)
{
    if (!handshake || !is_usable() || !may_store(handshake, sizeof *handshake))
        return 0;
    store_release(&handshake->verdict, 0);
    store_release(&handshake->ending, ending);
    // Counted in naps, so that time for which this process was stopped as well does not count.
    u64 patience = wake_adidbg() ? VERDICT_PATIENCE : PATIENCE, beat = 0, waited = 0;
    for (u64 silence = 0; silence < patience && !load_acquire(&handshake->verdict);) {
        struct timespec nap = {.tv_nsec = min(SHORTEST_NAP + waited / 16, LONGEST_NAP)};
        sys(futex, &handshake->verdict, FUTEX_WAIT, 0, &nap);
        u64 latest = load_acquire(&handshake->alive);
        silence = latest == beat ? silence + nap.tv_nsec : 0;
        beat = latest;
        waited += nap.tv_nsec;
    }
    return load_acquire(&handshake->verdict);
}

void note_journal_end(u64 end)
{
    if (!is_usable())
        return;
    for (u64 known; (known = load_acquire(&spool->appended_end)) < end;)
        compare_and_swap(&spool->appended_end, known, end);
}

void note_torn_record(u64 size)
{
    if (is_usable())
        fetch_add(&spool->appended_torn, size);
}

// An entry has its size from the moment that it is claimed, so a writer that is killed holds up
// neither the other writers nor the reader.
static struct spool_entry *claim_entry(u32 type, u64 size, u64 limit)
{
    for (u64 at; (at = load_acquire(&spool->used)) <= limit && size <= limit - at;) {
        struct spool_entry *entry = (struct spool_entry *)(SPOOL + at);
        if (!may_store(entry, size))
            break;
        bool claimed = compare_and_swap((u64 *)entry, 0, size | (u64)type << 32);
        if (!entry->size)
            break; // the program has written over it
        compare_and_swap(&spool->used, at, at + entry->size);
        if (claimed)
            return entry;
    }
    return NULL;
}

bool spool_record(u32 type, const struct iovec *parts, u32 count, u64 size)
{
    if (!is_usable())
        return false;
    // Counts may fill an eighth, and all but errors a half, so that errors find room the longest.
    bool is_count = type == RECORD_TYPE_TALLY || type == RECORD_TYPE_COUNT;
    u64 limit = spool_size / (type == RECORD_TYPE_ERROR ? 1 : is_count ? 8 : 2);
    struct spool_entry *entry = claim_entry(type, sizeof *entry + size, limit);
    if (!entry) {
        if (!is_count)
            fetch_add(type == RECORD_TYPE_ERROR ? &spool->errors_lost : &spool->records_lost, 1);
        return true;
    }
    entry->journal_end = max(load_acquire(&spool->appended_end), load_acquire(&spool->served_end));
    u8 *to = (u8 *)(entry + 1);
    for (const struct iovec *part = parts; part < parts + count; part++) {
        copy_bytes(to, part->iov_base, part->iov_len);
        to += part->iov_len;
    }
    store_release(&entry->complete, true);
    return true;
}
