// Recovers the program's state at the check or system call that entered the slow path.
#include "unwind/site.h"
#include "modules/modules.h"

u32 site_kind(const struct saved_registers *regs)
{
    u32 instruction = site_instruction(regs);
    return is_system_call(instruction)      ? SITE_KIND_SYSCALL
           : is_client_request(instruction) ? SITE_KIND_CLIENT_REQUEST
                                            : SITE_KIND_READ;
}

u64 original_pc(const struct saved_registers *regs) { return regs->after_site - INSTRUCTION_SIZE; }

u64 link_time_pc(const struct saved_registers *regs)
{
    return original_pc(regs) - patch_origin(module_with_stub(regs->resume));
}

void program_registers(const struct saved_registers *regs, u64 registers[REGISTERS])
{
    copy_bytes(registers, regs->registers, sizeof regs->registers);
}

struct cursor cursor_at_site(const struct saved_registers *regs)
{
    return cursor_of(original_pc(regs), regs->registers);
}

void skip_system_call(struct saved_registers *regs, long result)
{
    regs->registers[RESULT] = result;
    if (is_system_call(site_instruction(regs)))
        regs->resume += SITE_STUB_SIZE;
}
