// Decides whether an access that failed its inline check is an error.
#include "intercept/slow_path.h"
#include "arch/aarch64/accesses.h"
#include "intercept/instruction_access.h"
#include "report/report.h"
#include "unwind/site.h"

struct checking {
    const u64 *registers;
    u64 pc;
    struct access access; // the first bad one
};

static bool is_bad(const struct operand *operand, void *context)
{
    struct checking *checking = context;
    if (!in_views(operand->address))
        return false;
    set_shadow_on_demand(offset_of(operand->address));
    if (!operand->writes && (settings.options & OPTION_WRITES_ONLY ||
                             (operand->is_word && is_scanning(operand->address, operand->size))))
        return false;
    struct access access =
        checked_access(operand->address, operand->size,
                       operand->writes ? OPERATION_WRITE : OPERATION_READ, VIA_INSTRUCTION, 0);
    access.base = in_views(operand->base) ? operand->base : operand->index;
    if (access.bad && !checking->access.bad)
        checking->access = access;
    return access.bad;
}

static void report(void *argument, const u8 *vectors, u64 length)
{
    (void)vectors, (void)length;
    struct checking *checking = argument;
    checking->access.base =
        recovered_base(checking->registers, checking->pc, checking->access.base);
    report_error(&checking->access, cursor_of(checking->pc, checking->registers));
}

bool check_instruction(u64 pc, const u64 *registers)
{
    struct checking checking = {.registers = registers, .pc = pc};
    bool is_known = each_operand(*(const u32 *)pc, &(struct machine_state){.registers = registers},
                                 is_bad, &checking);
    if (checking.access.bad)
        report(&checking, NULL, 0);
    return is_known;
}

static void check_sve(void *argument, const u8 *vectors, u64 length)
{
    const struct saved_registers *regs = argument;
    struct checking checking = {.registers = regs->registers, .pc = original_pc(regs)};
    each_operand(site_instruction(regs), &(struct machine_state){regs->registers, vectors, length},
                 is_bad, &checking);
    if (checking.access.bad)
        report(&checking, vectors, length);
}

void keeping_vectors(void *argument, void (*function)(void *, const u8 *, u64))
{
    if (capabilities[0] & CAPABILITY_SVE)
        with_sve_saved(argument, function);
    else
        function(argument, NULL, 0);
}

NOINLINE void check_site(const struct saved_registers *regs)
{
    if (is_sve(site_instruction(regs))) {
        keeping_vectors((void *)regs, check_sve);
        return;
    }
    struct checking checking;
    checking.registers = regs->registers;
    checking.pc = original_pc(regs);
    checking.access.bad = 0;
    each_operand(site_instruction(regs), &(struct machine_state){.registers = regs->registers},
                 is_bad, &checking);
    if (unlikely(checking.access.bad))
        keeping_vectors(&checking, report);
}
