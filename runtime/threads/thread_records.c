// Keeps each thread's name and the stack that started it, for reports that come after it has ended.
#include <fcntl.h>
#include <sys/prctl.h>

#include "heap/thread_cache.h"
#include "threads/thread_records.h"
#include "unwind/site.h"

#define NAME_SIZE sizeof((struct thread_record){0}.name)

static char program_name[NAME_SIZE]; // which a thread has until it is given another
static u64 tid_offset;               // in a control block
static bool has_opened_name;

static u64 obtain(u64 *place, u64 size)
{
    if (!load_acquire(place))
        compare_and_swap(place, 0, (u64)arena_take(&spare_arena, size));
    return load_acquire(place);
}

static struct thread_record *obtain_record(u32 number)
{
    if (number / THREADS_PER_PAGE >= THREAD_PAGES)
        return NULL;
    u64 *pages = (u64 *)obtain(&header->thread_pages, THREAD_PAGES * sizeof *pages);
    u64 size = THREADS_PER_PAGE * sizeof(struct thread_record);
    struct thread_record *page =
        pages ? (void *)obtain(&pages[number / THREADS_PER_PAGE], size) : NULL;
    if (!page)
        return NULL;
    page[number % THREADS_PER_PAGE].number = number;
    return &page[number % THREADS_PER_PAGE];
}

const struct thread_record *thread_record(u32 number)
{
    const u64 *pages = (u64 *)header->thread_pages, index = number / THREADS_PER_PAGE;
    const struct thread_record *page = pages && index < THREAD_PAGES ? (void *)pages[index] : NULL;
    return page && page[number % THREADS_PER_PAGE].number ? &page[number % THREADS_PER_PAGE] : NULL;
}

// Takes what the kernel would: the text up to a NUL, or as much of it as fits.
static void set_name(u32 number, u64 text, u64 size)
{
    char name[NAME_SIZE] = "";
    for (u64 i = 0; i < min(size, NAME_SIZE - 1); i++) {
        if ((!i || (text + i) % PAGE == 0) && !readable(text + i, 1))
            return;
        if (!(name[i] = ((const char *)text)[i]))
            break;
    }
    if (same_text(name, program_name))
        fill_bytes(name, 0, NAME_SIZE);
    struct thread_record *record = *name || thread_record(number) ? obtain_record(number) : NULL;
    if (record)
        copy_bytes(record->name, name, NAME_SIZE);
}

void note_program_name(void) { sys(prctl, PR_GET_NAME, program_name); }

void note_own_name(u32 number)
{
    char name[NAME_SIZE];
    if (owns_state() && !sys(prctl, PR_GET_NAME, name))
        set_name(number, (u64)name, NAME_SIZE);
}

void note_thread_start(const struct saved_registers *regs, u64 control_block, u64 tid_address)
{
    const struct thread *parent = known_thread(), *child = find_thread(control_block, false);
    struct thread_record *record = parent && child ? obtain_record(child->number) : NULL;
    if (!record || child == parent)
        return;
    if (tid_address - control_block + LEAST_PAGE < 2 * LEAST_PAGE) // on either side
        tid_offset = tid_address - control_block;
    if (thread_record(parent->number))
        copy_bytes(record->name, thread_record(parent->number)->name, NAME_SIZE);
    record->parent = parent->number;
    // glibc's unwind rules end just before this system call, since the child must not follow them.
    struct cursor cursor = cursor_at_site(regs);
    cursor.exact = false;
    record->stack = settings.frames ? stack_from(cursor) : 0;
}

// A new thread may be named before it has run, and then only its control block has its id.
static u32 number_of(u32 tid)
{
    EACH_THREAD (thread) {
        u64 block = thread->control_block, place = block + tid_offset;
        if (block &&
            (tid_offset && readable(place, sizeof tid) ? *(u32 *)place : thread->tid) == tid)
            return thread->number;
    }
    return 0;
}

// One thread names another by writing to /proc/self/task/TID/comm.
static void before_open(u64 path, u32 flags)
{
    static const char TASKS[] = "/proc/self/task/";
    if ((flags & O_ACCMODE) == O_RDONLY || flags & O_CREAT || !readable(path, sizeof TASKS))
        return;
    struct thread *thread = after_prefix((const char *)path, TASKS) ? known_thread() : NULL;
    if (thread)
        has_opened_name = thread->opened_name = true;
}

static void before_write(const struct call *call)
{
    struct thread *thread = known_thread();
    if (!thread || !exchange(&thread->opened_name, false))
        return;
    char path[64] = "";
    long length = read_descriptor_path(call->argument[0], path, sizeof path - 1);
    if (length <= 5 || !same_text(path + length - 5, "/comm"))
        return;
    const char *tid = path + length - 5;
    while (tid > path && tid[-1] != '/')
        tid--;
    u32 number = number_of(parse_decimal(tid));
    if (number)
        set_name(number, call->argument[1], call->argument[2]);
}

void watch_for_names(const struct call *call)
{
    const u64 *a = call->argument;
    if (call->number == SYS_write && unlikely(has_opened_name)) {
        before_write(call);
    } else if (call->number == SYS_openat && state_has(STATE_THREADED)) {
        before_open(a[1], a[2]);
    } else if (call->number == SYS_prctl && (int)a[0] == PR_SET_NAME && owns_state()) {
        const struct thread *thread = this_thread();
        if (thread)
            set_name(thread->number, a[1], NAME_SIZE);
    }
}
