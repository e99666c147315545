// Recovers the program's state at the check or system call that entered the slow path.
#include "unwind/site.h"
#include "modules/modules.h"
#include "unwind/stacks.h"
#include "unwind/stub_context.h"

// NULL unless a debugger sent the thread here, instead of a stub.
static const struct check_request *check_request_of(const struct saved_registers *regs)
{
    const u64 *saved_word = (const u64 *)site_sp(regs);
    return regs->resume == (u64)debugger_check_return ? (const void *)(saved_word + 1) : NULL;
}

const struct site *site_of(const struct saved_registers *regs)
{
    if (check_request_of(regs))
        return (const void *)check_request_of(regs)->site;
    return (const void *)(regs->resume - COLD_RETURN + COLD_SITE);
}

u64 original_pc(const struct saved_registers *regs)
{
    if (check_request_of(regs))
        return check_request_of(regs)->pc;
    return patch_origin(module_with_stub(regs->resume)) + site_of(regs)->original;
}

void program_registers(const struct saved_registers *regs, u64 registers[REGISTERS])
{
    if (check_request_of(regs)) {
        copy_bytes(registers, check_request_of(regs)->registers, REGISTERS * sizeof(u64));
        return;
    }
#pragma GCC unroll 16
    for (u32 i = 0; i < REGISTERS; i++)
        registers[i] = regs->registers[i];
    registers[STACK_POINTER] = site_sp(regs);
    recover_registers(registers, site_of(regs)->shift, site_of(regs)->saved);
}

struct cursor cursor_at_site(const struct saved_registers *regs)
{
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    struct cursor cursor = cursor_of(original_pc(regs), registers);
    if (check_request_of(regs))
        leave_generated_code(&cursor);
    return cursor;
}

u64 link_time_pc(const struct saved_registers *regs) { return site_of(regs)->original; }

void skip_system_call(struct saved_registers *regs, long result)
{
    regs->registers[RESULT] = result;
    regs->resume = original_pc(regs) + SYSCALL_LENGTH;
}
