// The functions on which adidbg's debugger extension sets breakpoints.
#include <link.h>

#include "base/state.h"
#include "journal/debugger.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"

bool executing_request;

EXPORTED BREAKPOINT void adi_module_hook(void) {}

// A debugger must write a module's edits itself, or it would later put back the bytes that it
// remembers under its breakpoints. Until it has read our symbols, it is reached through the dynamic
// loader's hook. That cannot serve throughout: there gdb would look at the C library before it is
// relocated, and give up on libthread_db.
bool debugger_wrote_edits(struct module *module)
{
    if (!(settings.options & (OPTION_DEBUGGER | OPTION_HEADLESS)))
        return false;
    if (executing_request)
        return true; // it will, once its call has returned
    store_release(&header->pending_module, (u64)module);
    adi_module_hook();
    if (load_acquire(&header->pending_module) && _r_debug.r_brk)
        ((void (*)(void))_r_debug.r_brk)();
    return !exchange(&header->pending_module, 0);
}

EXPORTED BREAKPOINT void adi_error_hook(const struct record *error) {}

EXPORTED BREAKPOINT void adi_exit_hook(u64 status) {}

void stop_for_debugger(const struct record *error)
{
    if (settings.options & OPTION_DEBUGGER)
        adi_error_hook(error);
}

BREAKPOINT void adi_fork_hook(void) {}

BREAKPOINT void adi_exec_hook(void) {}
