// The thread waits while adidbg emulates what it will do next, reading its memory.
#include "uninit/questions.h"
#include "heap/thread_cache.h"
#include "journal/client.h"
#include "journal/journal.h"
#include "marks/unseen.h"
#include "marks/unwritten.h"
#include "unwind/site.h"
#include "unwind/stacks.h"

// Until then no thread is looked up: a static program makes calls before it has a control block.
static bool has_suspended;

// A handler that leaves by longjmp leaves it entered. That is seen once the stack is as high again.
struct follower *enter_follower(void)
{
    struct thread *thread = this_thread();
    if (thread && !thread->follower)
        thread->follower = arena_take(&spare_arena, round_up(sizeof(struct follower), LINE));
    if (!thread || !thread->follower)
        return NULL;
    struct follower *follower = thread->follower;
    u64 sp = (u64)__builtin_frame_address(0);
    bool on_signal_stack = sp - thread->signal_stack < thread->signal_stack_size;
    if (follower->entered_at && (sp < follower->entered_at || on_signal_stack))
        return NULL;
    follower->entered_at = sp;
    compiler_fence();
    return follower;
}

void leave_follower(struct follower *follower)
{
    compiler_fence();
    follower->entered_at = 0;
}

static void ask(struct follower *follower, const u64 *registers, u64 pc, u64 flags)
{
    struct question *question = &follower->question;
    question->pc = pc;
    question->flags = flags;
    question->thread_pointer = own_control_block();
    question->modules = header->modules;
    question->module_count = header->module_count;
    question->heap_start = VIEWS;
    question->heap_end = VIEWS_END;
    copy_bytes(question->registers, registers, sizeof question->registers);
    read_all_vectors(question->vectors);

    long result = ask_with_memory(ASK_LOOK_AHEAD, question, sizeof *question, &follower->answer,
                                  sizeof follower->answer);
    if (failed(result))
        notify_once(NOTICE_LOAD_NOT_JUDGED, -result);
}

static void await_what_follows(struct follower *follower)
{
    const struct answer *answer = &follower->answer;
    const struct expected_store *stores = (const void *)answer->stores;
    if (answer->has_picked_bits)
        follower->loaded.reading.doubt = follower->loaded.writer;
    if (follower->loaded.reading.doubt)
        return;
    for (u32 i = 0; i < min(answer->store_count, MOST_STORES); i++) {
        struct origin source = follower->loaded.reading.origin;
        source.address += stores[i].source;
        if (stores[i].bits)
            expect_store(&follower->expectations, &stores[i], source);
    }
    if (answer->resume_at) {
        has_suspended = true;
        follower->suspended = follower->loaded;
        follower->resume_at = answer->resume_at;
        follower->resume_may_block = answer->may_block;
    }
}

const struct answer *ask_about_load(struct follower *follower, const struct saved_registers *regs,
                                    const struct holder *holder)
{
    struct question *question = &follower->question;
    struct answer *answer = &follower->answer;
    u64 address = question->address, registers[REGISTERS];
    program_registers(regs, registers);
    ask(follower, registers, original_pc(regs), regs->flags);

    // What adidbg read may have followed from another thread's writing these bytes.
    u8 bits[WIDEST_LOAD];
    find_unwritten(holder, address, question->size, bits);
    if (!same_bytes(bits, question->bits, question->size))
        answer->use = answer->store_count = answer->resume_at = 0;
    struct loaded *loaded = &follower->loaded;
    *loaded =
        (struct loaded){.reading = {.origin = origin_now(holder, address),
                                    .doubt = doubt_about(holder, address, bits, question->size)}};
    loaded->writer = unseen_writer(holder);
    for (u32 i = 0; i < question->size; i++)
        loaded->copied |= (u64)(*mark_of(address + i) < MARK_OWN) << i;
    if (answer->use || answer->resume_at)
        loaded->stack = stack_at_site(regs);
    await_what_follows(follower);
    return answer;
}

void report_answer(struct follower *follower)
{
    const struct answer *answer = &follower->answer;
    if (!answer->use)
        return;
    struct reading reading = follower->loaded.reading;
    reading.origin.address += answer->byte;
    reading.copied = follower->loaded.copied >> answer->byte % WIDEST_LOAD & 1;
    struct cursor cursor = {answer->pc, answer->sp, answer->fp, answer->is_exact};
    u32 stack =
        stack_below((const u64 *)answer->entered, min(answer->entered_count, MOST_ENTERED), cursor);
    struct use use = {answer->use,
                      answer->via,
                      answer->detail,
                      answer->size,
                      stack,
                      follower->loaded.stack,
                      follower->question.pc,
                      (const u64 *)follower->question.registers};
    report_use(&reading, &use);
}

bool awaits_result(const struct saved_registers *regs)
{
    struct thread *thread = has_suspended ? known_thread() : NULL;
    struct follower *follower = thread ? thread->follower : NULL;
    if (!follower || !follower->resume_at)
        return false;
    // Only the program's own instruction can be started again after another thread's fork.
    return exchange(&follower->resume_at, 0) == original_pc(regs) &&
           !(follower->resume_may_block && state_has(STATE_THREADED));
}

void resume_look_ahead(struct saved_registers *regs, long result)
{
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    registers[RESULT] = result;
    skip_system_call(regs, result);
    struct follower *follower = enter_follower();
    if (!follower)
        return;
    follower->question.options = QUESTION_RESUMED;
    follower->loaded = follower->suspended;
    ask(follower, registers, regs->resume, regs->flags);
    await_what_follows(follower);
    leave_follower(follower);
    report_answer(follower);
}
