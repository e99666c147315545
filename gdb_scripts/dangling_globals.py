"""Fails a batch run when a function leaves a dangling pointer in a global.

adidbg gdb -batch -x dangling_globals.py -ex 'dangling-globals close_client' -- ./server
"""

import gdb

import adidbg


def dangling_globals():
    found = adidbg.current().audit().dangling.found
    return {
        (each.place.address, each.value): each for each in found if each.place.holder == "global"
    }


class DanglingGlobals(gdb.Command):
    """Run the program, and quit with status 1 if a call of FUNCTION makes a global dangle.
    Usage: dangling-globals FUNCTION"""

    def invoke(self, function, from_tty):
        entry = gdb.Breakpoint(function)
        entry.silent = True
        calls = 0
        gdb.execute("run")
        while gdb.selected_inferior().pid:
            if entry.hit_count > calls:
                calls = entry.hit_count
                before = dangling_globals()
                gdb.execute("finish", to_string=True)
                if not gdb.selected_inferior().pid:
                    break
                new = [each for key, each in dangling_globals().items() if key not in before]
                for each in new:
                    name = each.place.name or hex(each.place.address)
                    print(f"call {calls} left {name} dangling")
                if new:
                    gdb.execute("with confirm off -- quit 1")
            gdb.execute("continue")
        if not calls:
            raise gdb.GdbError(f"{function} was never called")
        print(f"no global was left dangling; calls checked: {calls}")


DanglingGlobals("dangling-globals", gdb.COMMAND_RUNNING, gdb.COMPLETE_LOCATION)
