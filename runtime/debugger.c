// The two places where a debugger that runs adidbg's extension takes a hand.
#include <link.h>

#include "report.h"

// A debugger must write a module's edits itself, or it would later put back the bytes that it
// remembers under its breakpoints. It is reached through the dynamic loader's hook, because it
// may not know our own symbols this early.
bool debugger_wrote_edits(struct module *module)
{
    if (!(settings.options & OPTION_DEBUGGER) || !_r_debug.r_brk)
        return false;
    store_release(&header->pending_module, (u64)module);
    ((void (*)(void))_r_debug.r_brk)();
    return !exchange(&header->pending_module, 0);
}

EXPORTED __attribute__((noipa)) void adi_error_hook(const struct record *error)
{
    __asm__ volatile("" : : "r"(error) : "memory");
}

void stop_for_debugger(const struct record *error)
{
    if (settings.options & OPTION_DEBUGGER)
        adi_error_hook(error);
}
