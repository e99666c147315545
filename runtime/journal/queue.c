// Asks for increments of lazy patches, through the shared memory that abi/queue.py defines. No lock
// is held while waiting, so a signal handler may ask too, and a fork may come at any time.
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/stat.h>

#include "base/sigmask.h"
#include "base/state.h"
#include "journal/client.h"
#include "journal/queue.h"

#define TICK (100 * MILLISECOND)
#define WAIT_FOR_OWNER (30 * SECOND) // adidbg takes the mutex a few milliseconds into a run

#define queue ((struct queue_header *)QUEUE)
#define queue_slots ((struct queue_slot *)(queue + 1))
static const u64 QUEUE_SIZE = sizeof *queue + QUEUE_SLOTS * sizeof *queue_slots;
static bool mapped, given_up;

bool map_queue(void)
{
    static char path[PATH_SIZE];
    if (mapped || !(settings.options & OPTION_LAZY))
        return mapped;
    append_text(append_text(path, run_directory), "/" QUEUE_NAME);
    long file = sys(openat, AT_FDCWD, path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
    if (failed(file))
        file = ask_for_shared_file(ASK_QUEUE);
    if (failed(file))
        return false;
    struct stat status;
    mapped = !sys(fstat, file, &status) && (u64)status.st_size >= QUEUE_SIZE &&
             !failed(sys(mmap, QUEUE, QUEUE_SIZE, READ_WRITE, MAP_SHARED | MAP_FIXED, file, 0));
    sys(madvise, QUEUE, QUEUE_SIZE, MADV_DONTDUMP);
    sys(close, file);
    return mapped;
}

static u32 owner(void) { return load_acquire((u32 *)queue->owner); }

bool queue_is_served(void)
{
    // The program may have truncated the file.
    return mapped && !given_up && readable(QUEUE, QUEUE_SIZE) && !load_acquire(&queue->closed) &&
           !(owner() & FUTEX_OWNER_DIED);
}

// It goes by the clock, since a timer's signals may end every wait early.
static void await_change(struct queue_slot *slot, u32 ticket)
{
    for (u64 began = monotonic_ns(); queue_is_served() && load_acquire(&slot->ticket) == ticket;) {
        u64 waited = monotonic_ns() - began;
        if (ticket == SLOT_CLAIMED && waited > TICK)
            return; // its process may have been killed
        if (!owner() && waited > WAIT_FOR_OWNER)
            given_up = true;
        else
            sys(futex, &slot->ticket, FUTEX_WAIT, ticket, &(struct timespec){.tv_nsec = TICK});
    }
}

// Signals are blocked, so that no handler leaves the slot claimed.
static bool post(struct queue_slot *slot, u32 ticket, const char *identity, const char *path,
                 u32 first, u32 last)
{
    u64 mask = block_signals();
    bool claimed = compare_and_swap(&slot->ticket, 0, SLOT_CLAIMED);
    if (claimed) {
        slot->first = first;
        slot->last = last;
        append_text((char *)slot->identity, identity);
        append_text((char *)slot->path, text_length(path) < sizeof slot->path ? path : "");
        store_release(&slot->ticket, ticket);
        u32 *posted = (u32 *)queue->posted + ticket % QUEUE_WORKERS;
        exchange(posted, true);
        sys(futex, posted, FUTEX_WAKE, 1);
    }
    set_signal_mask(mask);
    return claimed;
}

static u32 worker_for(const char *identity)
{
    u32 index = 0;
    while (*identity)
        index = (31 * index + *identity++) % QUEUE_OWNERS;
    return queue->workers[index] % QUEUE_WORKERS;
}

void ask_for_functions(const char *identity, const char *path, u32 first, u32 last)
{
    while (queue_is_served()) {
        u32 number = fetch_add(&queue->tickets, 1);
        u32 ticket = (number * QUEUE_WORKERS + worker_for(identity)) | 1U << 31;
        struct queue_slot *slot = queue_slots + number % QUEUE_SLOTS;
        if (post(slot, ticket, identity, path, first, last)) {
            await_change(slot, ticket);
            return;
        }
        await_change(slot, load_acquire(&slot->ticket) ?: SLOT_CLAIMED);
    }
}
