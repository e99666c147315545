// Keeps the address of the check table or of the marks in gs, and ends a process that wants that
// register for itself.
#include "intercept/gs_base.h"
#include "marks/byte_marks.h"
#include "report/report.h"
#include "unwind/site.h"

static u64 claimed; // for good, since stubs outlast a detach

bool gs_is_forbidden(void)
{
    u64 base = 0;
    return settings.options & (OPTION_GS | OPTION_UNINIT) &&
           (sys(arch_prctl, GET_GS_BASE, &base) || sys(arch_prctl, SET_GS_BASE, base));
}

void claim_gs(void)
{
    claimed = marks ? (u64)marks : settings.options & OPTION_GS ? CHECK_TABLE : claimed;
    if (claimed)
        sys(arch_prctl, SET_GS_BASE, claimed);
}

// Putting back a saved value does no harm.
void on_gs_change(u64 base)
{
    if (claimed && base != claimed)
        refuse_process(NOTICE_SETS_GS, "this process sets gs, which the checks use; give --no-gs");
}

void on_gs_instruction(const struct saved_registers *regs, const struct site *site)
{
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    on_gs_change(site->base == NO_REGISTER ? 0 : registers[site->base]);
}
