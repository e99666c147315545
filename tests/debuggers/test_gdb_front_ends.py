"""gdb with something other than its plain prompt in front: the TUI, and VS Code."""

import json
import re
import sys

from support.debuggers import line_of
from support.mi import front_end
from support.paths import ROOT
from support.terminal import terminal

from adidbg.paths import gdb_loader

MOVES = r"""
#include <stdlib.h>
#include <string.h>
int main(int argc, char **argv)
{
    char *first = malloc(100), *second = malloc(100), *p = first;
    p = second; // ready
    free(second); // freed
    strcpy(p, argv[1]); // copy
    first[100] = 0; // overflow
    return 0; // end
}
"""


def test_the_window_follows_a_pointer(build):
    program = build(MOVES, "-w")
    argv = [sys.executable, "-m", "adidbg", "gdb", "-q", "-nx", "--", program, "word"]
    with terminal(argv, program.parent, 100, 40) as pane:
        pane.await_text("(gdb)")
        pane.type("layout adi")
        pane.await_text("shows the lines around a pointer")
        for command in ("set pagination off", f"break {line_of(MOVES, 'ready')}", "run"):
            pane.type(command)
        pane.await_text("Breakpoint 1, main")
        pane.type("adi examine p")
        screen = pane.await_text("p is valid", "into block #1", "allocated at main")
        version = re.search(r"valid: 0x\w+ \(v(\d+)\)", screen)[1]
        assert re.search(rf"\[ ?{version}\] +{version}\|", screen), screen
        pane.type("next")
        pane.await_text("into block #2")
        pane.type("next")
        screen = pane.await_text("freed: 0x", f"program.c:{line_of(MOVES, 'freed')}", "[ .]")
        assert "Python Exception" not in screen
        pane.type("continue")
        pane.await_text(f"L{line_of(MOVES, 'copy')} ", "lines: ")
        pane.type("adi rerun free")
        source, commands = pane.await_text("#2 is freed", "Caught the free").split("In: main")
        assert " in main (" in commands and " in main (" not in source
        for command in ("set confirm off", "kill"):
            pane.type(command)
        pane.await_text("shows the lines around a pointer")


def test_the_manuals_launch_json(build):
    """Sends what the C/C++ extension's debug adapter does for it, in the same order."""
    text = re.search(r"```json\n(\{.*?)```", (ROOT / "docs/debuggers.md").read_text(), re.DOTALL)[1]
    program = build(MOVES, "-w")
    text = text.replace("/path/to/adi_gdb.py", gdb_loader()).replace("a.out", program.name)
    text = text.replace("${workspaceFolder}", str(program.parent))
    (launch,) = json.loads(text)["configurations"]
    assert (launch["type"], launch["request"], launch["MIMode"]) == ("cppdbg", "launch", "gdb")

    def console(command):
        return f"-interpreter-exec console {json.dumps(command)}"

    with front_end(None) as gdb:

        def resume(command):
            stop = gdb.resume(command)
            while stop["reason"] == "solib-event":
                stop = gdb.resume("-exec-continue")
            return stop

        def top():
            return gdb.ask("-stack-list-frames --thread 1 0 1000")["stack"][0]

        gdb.ask("-gdb-set mi-async on")
        for command in (each["text"] for each in launch["setupCommands"]):
            gdb.ask(command if command.startswith("-") else console(command))
        gdb.ask(console("set pagination off"))
        gdb.ask("-gdb-set stop-on-solib-events 1")
        gdb.ask(f"-environment-cd {launch['cwd']}")
        gdb.ask(f"-file-exec-and-symbols {launch['program']}")
        gdb.ask("-exec-arguments word")
        entry = gdb.ask("-break-insert -f main")["bkpt"]["number"]
        assert resume("-exec-run")["bkptno"] == entry
        gdb.ask(f"-break-delete {entry}")

        stop = resume("-exec-continue")
        assert stop["reason"] == "breakpoint-hit" and "addr" in stop["frame"]
        frame = top()
        assert "ERROR 1 (FMW" in gdb.text
        assert (frame["func"], int(frame["line"])) == ("main", line_of(MOVES, "copy"))
        place = f"--thread 1 --frame {frame['level']}"
        variables = gdb.ask(f"-stack-list-variables {place} 0")["variables"]
        assert {"first", "second", "p"} <= {each["name"] for each in variables}
        assert gdb.ask(f'-var-create {place} - * "argc"')["value"] == "2"
        gdb.ask(console("adi check p"))
        assert "points to memory that was freed" in gdb.text

        resume("-exec-continue")
        assert int(top()["line"]) == line_of(MOVES, "overflow")
        assert resume("-exec-next --thread 1")["reason"] == "end-stepping-range"
        assert int(top()["line"]) == line_of(MOVES, "end")
        assert resume("-exec-continue")["reason"] == "exited-normally"
        assert "SUMMARY: 2 unique errors" in gdb.text and "adidbg: warning" not in gdb.text
