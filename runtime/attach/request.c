// Executes adidbg's request to start, attach or detach. No other thread runs meanwhile, and none
// holds a lock of the runtime.
#include "attach/request.h"
#include "attach/detach.h"
#include "attach/held_threads.h"
#include "attach/link_map.h"
#include "attach/rebind.h"
#include "base/sigmask.h"
#include "heap/thread_cache.h"
#include "intercept/signals.h"
#include "journal/debugger.h"
#include "journal/journal.h"
#include "loader/load.h"
#include "loader/rtld_audit.h"
#include "report/report.h"
#include "threads/thread_records.h"

extern const Elf64_Ehdr __ehdr_start;

// The whole mapping was made writable and executable, so that one system call would do.
static void protect_self(void)
{
    struct loaded_file self = file_in_memory("", &__ehdr_start);
    sys(mprotect, INJECT_REQUEST, INJECTED_RUNTIME - INJECT_REQUEST, READ_WRITE);
    EACH_SEGMENT (part, &self)
        if (part->p_type == PT_LOAD)
            sys(mprotect, self.bias + (part->p_vaddr & -PAGE), part->p_vaddr % PAGE + part->p_memsz,
                PROT_READ | (part->p_flags & PF_W ? PROT_WRITE : 0) |
                    (part->p_flags & PF_X ? PROT_EXEC : 0));
}

static void wrap_handlers(void)
{
    for (u64 number = 1; number <= SIGNALS; number++) {
        struct kernel_action action;
        if (!on_sigaction(number, 0, (u64)&action, sizeof(u64)) && is_handler(action.handler))
            on_sigaction(number, (u64)&action, 0, sizeof(u64));
    }
}

// Another adidbg listens now, and has heard nothing yet.
static void start_again(char **environment)
{
    read_settings(environment);
    renew_identity();
    journal_after_fork();
    errors_after_fork();
    journal_start(0, NULL);
    note_program_name();
    EACH_MODULE (module) {
        if (!module->loaded || module->status == MODULE_STATUS_EXEMPT)
            continue;
        if (module->patch)
            send_record(describe_module(module));
        else
            forget_module(module); // to try it again
    }
}

// A fork interrupts sleeps, and needs to know them to start them again.
static void note_resumed_call(struct thread *thread, const struct held_thread *held)
{
    u64 after = ((const greg_t *)held->registers)[CONTEXT_PC] + SYSCALL_LENGTH;
    const struct module *module = module_at(after);
    if (thread && newly_patched(module) && held->resumed_call)
        thread->sleep = (struct sleep){.number = held->resumed_call,
                                       .replaced = held->resumed_call,
                                       .original = after - patch_origin(module),
                                       .began_ns = monotonic_ns(),
                                       .signals_before = thread->signals_handled};
}

static u32 attach(void)
{
    // A thread may be half-way through operator new, whose block would then look like malloc's.
    set_state_flag(STATE_UNTRACKED_BLOCKS | STATE_OWN_OPERATORS);
    if (request->thread_count > 1)
        set_state_flag(STATE_THREADED);
    settings.only_pid = header->pid;
    settings.options |= OPTION_ATTACHED;
    wrap_handlers();
    discover_modules();
    rebind_string_functions();
    for (u32 i = 0; i < request->thread_count; i++) {
        struct held_thread *held = (struct held_thread *)request->threads + i;
        if (held->control_block)
            note_resumed_call(find_thread(held->control_block, true), held);
        move_out_of_edits(held);
    }
    if (!state_has(STATE_HEAP_HOOKED)) {
        detach_runtime();
        return OUTCOME_NO_MALLOC;
    }
    attach_runtime();
    return OUTCOME_DONE;
}

static u32 outcome(void)
{
    if (request->task == TASK_DETACH) {
        if (started) {
            report_ending();
            detach_runtime();
        }
        return OUTCOME_DONE;
    }
    int argc = *(const u64 *)request->start_stack;
    char **argv = (char **)request->start_stack + 1, **environment = argv + argc + 1;
    if (started) {
        start_again(environment);
    } else {
        protect_self();
        start_runtime(argc, argv, environment);
    }
    if (!started)
        return OUTCOME_NOT_STARTED;
    if (request->task == TASK_ATTACH)
        return attach();
    discover_modules();
    move_out_of_edits((struct held_thread *)request->threads);
    return OUTCOME_DONE;
}

// A debugger, which has stopped the other threads itself, calls this directly.
EXPORTED long adi_carry_out(void)
{
    executing_request = true;
    u32 result = outcome();
    executing_request = false;
    store_release(&request->outcome, result);
    return result;
}
