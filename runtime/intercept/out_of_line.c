// Runs a copy of an instruction with tag checks off, and turns them on again behind it.
//
// The copy ends with a branch to an address that cannot be executed, and the fault there says where
// to go on. That needs no register, no memory near the code, and no signal but SIGSEGV. A signal
// makes an exclusive store fail, so an exclusive load is copied with all that leads to its store.
#include "intercept/out_of_line.h"
#include "heap/spans.h"

#define LONGEST_RUN 16
#define STEP_COUNT 16384
#define TABLE_SIZE (STEP_COUNT * sizeof(struct step))
#define LEAVE branch_by(TABLE_SIZE)

struct step {
    u32 code[2 * LONGEST_RUN];
    u64 original[2 * LONGEST_RUN]; // of each instruction, or where each LEAVE leads
} __attribute__((aligned(512)));

static struct step *steps; // a hash table, whose entries stay as they are; then as much of nothing

long reserve_steps(void)
{
    long table = map_memory(0, 2 * TABLE_SIZE, PROT_NONE, PRIVATE_MEMORY);
    if (failed(table))
        return table;
    steps = (struct step *)table;
    sys(madvise, table, 2 * TABLE_SIZE, MADV_DONTDUMP);
    return sys(mprotect, table, TABLE_SIZE, READ_WRITE | PROT_EXEC);
}

static u32 run_length(const u32 *code)
{
    for (u32 i = 1; is_exclusive_load(*code) && i < LONGEST_RUN; i++) {
        if (((u64)&code[i] % PAGE == 0 && !readable((u64)&code[i], 1)) ||
            names_own_address(code[i]) || leaves_function(code[i]) || is_system_call(code[i]))
            break;
        if (is_exclusive(code[i]) && !is_exclusive_load(code[i]))
            return i + 1;
    }
    return 1;
}

// A branch backwards leaves too, so that the next turn of a loop is checked again.
static void copy_run(struct step *step, const u32 *code)
{
    u32 length = run_length(code), used = length + 1;
    step->code[length] = LEAVE;
    step->original[length] = (u64)&code[length];
    for (u32 i = 0; i < length; i++) {
        struct distance_field place = distance_field_of(code[i]);
        long distance = place.width ? signed_field(code[i], place.lowest, place.width) : 1;
        step->code[i] = code[i];
        step->original[i] = (u64)&code[i];
        if (distance > 0 && i + distance <= length)
            continue;
        step->code[i] = with_field(code[i], place.lowest, place.width, used - i);
        step->code[used] = LEAVE;
        step->original[used++] = (u64)&code[i + distance];
    }
}

bool step_out_of_line(greg_t *saved)
{
    struct step wanted = {0}, *found = NULL;
    copy_run(&wanted, (const u32 *)saved[CONTEXT_PC]);
    lock(&heap_lock);
    for (u64 i = 0; !found && i < STEP_COUNT; i++) {
        struct step *step = &steps[((scramble(saved[CONTEXT_PC]) >> 32) + i) % STEP_COUNT];
        if (!step->original[0]) {
            *step = wanted;
            flush_code((u64)step, sizeof step->code);
        }
        if (same_bytes(step, &wanted, offsetof(struct step, original) + sizeof step->original))
            found = step;
    }
    unlock(&heap_lock);
    if (found) {
        saved[CONTEXT_PC] = (u64)found;
        saved[CONTEXT_FLAGS] = (saved[CONTEXT_FLAGS] & ~BRANCH_TYPE) | TAG_CHECK_OVERRIDE;
    }
    return found;
}

bool leave_step(int number, greg_t *saved)
{
    u64 at = saved[CONTEXT_PC] - (u64)steps;
    if (at >= 2 * TABLE_SIZE)
        return false;
    const struct step *step = &steps[at % TABLE_SIZE / sizeof *step];
    saved[CONTEXT_PC] = step->original[at % sizeof *step / INSTRUCTION_SIZE % (2 * LONGEST_RUN)];
    saved[CONTEXT_FLAGS] &= ~TAG_CHECK_OVERRIDE;
    return at >= TABLE_SIZE && number == SIGSEGV;
}

void return_to_step(greg_t *saved, u64 pc)
{
    u64 at = pc - (u64)steps;
    if (at < TABLE_SIZE && at % sizeof *steps == 0 &&
        steps[at / sizeof *steps].original[0] == (u64)saved[CONTEXT_PC]) {
        saved[CONTEXT_PC] = pc;
        saved[CONTEXT_FLAGS] |= TAG_CHECK_OVERRIDE;
    }
}
