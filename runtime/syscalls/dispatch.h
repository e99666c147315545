// What the runtime does before the program's system calls, and sometimes in their place.
#pragma once

#include "arch/x86_64/entry.h"
#include "report/report.h"

struct call {
    u64 number, argument[6];
};

// As the program's own call, to which its seccomp filters apply.
INLINE long perform(const struct call *call)
{
    const u64 *a = call->argument;
    return system_call(call->number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

// slow_path.c
u64 original_pc(const struct saved_registers *regs);
void program_registers(const struct saved_registers *regs, u64 registers[16]);
u32 stack_at_site(const struct saved_registers *regs);
void report_at_site(const struct saved_registers *regs, const struct access *access);

// dispatch.c
void before_system_call(struct saved_registers *regs, u64 link_time_address);
void skip_system_call(struct saved_registers *regs, long result);

// buffers.c
void check_buffers(const struct saved_registers *regs, const struct call *call);

// fork.c
void on_clone(struct saved_registers *regs, struct call *call);

// exec.c
void remember_environment(char **environment, const char *runtime_path);
long on_exec(struct call *call);
void before_sharing_memory(bool parent_waits); // with a child that is no thread

// mmap.c
void on_mapping_call(struct saved_registers *regs, struct call *call);

// exit.c
void await_leak_search(const struct saved_registers *regs);
void note_stopped(struct stopped_thread *stopped,
                  const ucontext_t *context); // `halt` must outlast the stop
void leaks_after_fork(void);

// stop_world.c
bool stop_other_threads(void); // false if one may still be running
void resume_other_threads(void);
bool handle_stop_request(int number, const siginfo_t *info, ucontext_t *context);
