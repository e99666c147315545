"""Fails a batch run when a function leaves a dangling pointer in a global.

adidbg lldb -b -o 'command script import dangling_globals.py' \
    -o 'dangling-globals close_client' -o run -o dangling-verdict -- ./server
"""

import lldb

import adidbg

RETURNS = "dangling_globals_return"
calls = []  # for each call so far, what dangled at its start
complaints = []


def dangling_now():
    found = adidbg.current().audit().dangling.found
    return {(e.place.address, e.value): e for e in found if e.place.holder == "global"}


def on_entry(frame, location, names):
    calls.append(dangling_now())
    thread = frame.GetThread()
    back = thread.GetProcess().GetTarget().BreakpointCreateByAddress(frame.parent.GetPC())
    back.SetThreadID(thread.GetThreadID())
    back.AddName(RETURNS)
    return False


def on_return(frame, location, names):
    location.GetBreakpoint().SetEnabled(False)
    for key, each in dangling_now().items():
        if key not in calls[-1]:
            name = each.place.name or hex(each.place.address)
            complaints.append(f"call {len(calls)} left {name} dangling")
    return bool(complaints)


def watch(debugger, function, result, names):
    """Stop when a call of FUNCTION has made a global dangle. Usage: dangling-globals FUNCTION"""
    target = debugger.GetSelectedTarget()
    # lldb 19 cannot attach a callback from inside one, but a breakpoint takes that of its name.
    lldb.SBBreakpointName(target, RETURNS).SetScriptCallbackFunction(f"{__name__}.on_return")
    entry = target.BreakpointCreateByName(function)
    entry.SetScriptCallbackFunction(f"{__name__}.on_entry")


def verdict(debugger, argument, result, names):
    """Quit, with status 1 if a global was left dangling or nothing was seen through."""
    if not complaints and (debugger.GetSelectedTarget().GetProcess().is_alive or not calls):
        complaints.append("the function was never called, or the program stopped before its end")
    print("\n".join(complaints) or f"no global was left dangling; calls checked: {len(calls)}")
    debugger.HandleCommand("settings set auto-confirm true")
    debugger.HandleCommand(f"quit {int(bool(complaints))}")


def __lldb_init_module(debugger, names):
    debugger.HandleCommand(f"command script add -f {__name__}.watch dangling-globals")
    debugger.HandleCommand(f"command script add -f {__name__}.verdict dangling-verdict")
