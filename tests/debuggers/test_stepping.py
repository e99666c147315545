"""With checks on, a debugger shows what it shows for the unpatched program."""

import os
import random
import re

import pytest
from support.debuggers import DEBUGGERS, checked, line_of, plain, source_of

from adidbg.abi.patch import RegionFlag
from adidbg.patch.build import build_patch
from adidbg.patch.file import PatchFile
from adidbg.patch.variant import Checks, Variant

C = source_of("stepping.c")
CPP = source_of("stepping.cpp")

pytestmark = pytest.mark.parametrize("debugger", DEBUGGERS)

# With the C library's debug information, they would step into the malloc that adidbg replaces.
SETUP = {
    "gdb": ("set debug-file-directory /nonexistent", "set print frame-arguments none"),
    "lldb": (
        "settings set target.process.thread.step-avoid-libraries libc.so.6 ld-linux-x86-64.so.2",
        'settings set frame-format "${function.name} ${line.number}:${line.column}\\n"',
    ),
}
BUILDS = [
    pytest.param(source, suffix, compiler, level, id=f"{compiler}{level}")
    for source, suffix, compilers in ((C, ".c", "gcc clang"), (CPP, ".cpp", "g++ clang++"))
    for compiler in compilers.split()
    for level in ("-O0", "-O2")
]
# In lldb adidbg takes a breakpoint's number.
NUMBER = re.compile(r"(?<=reakpoint )\d+")
ADDED = re.compile(r"SUMMARY: 0 unique.*\n")
# lldb 19 prints this about clang's debug information from another thread, so anywhere.
STRAY = re.compile(r"warning: .*DW_AT_specification.* has no decl\n+")


def same_with_checks(debugger, program, *commands):
    expected = plain(debugger, program, *SETUP[debugger], *commands).comparable()
    seen = checked(debugger, program, *SETUP[debugger], *commands).comparable()
    expected, seen = ([STRAY.sub("", text) for text in each] for each in (expected, seen))
    for number, (ours, theirs) in enumerate(zip(seen, expected, strict=True)):
        if not theirs.startswith(("run\n", "start\n", "watch ")):
            before = "".join(expected[max(0, number - 4) : number])
            assert NUMBER.sub("N", ADDED.sub("", ours)) == NUMBER.sub("N", theirs), (
                f"after:\n{before}"
            )
    return "".join(seen)


@pytest.mark.parametrize(("source", "suffix", "compiler", "level"), BUILDS)
def test_generated_sessions(debugger, build, source, suffix, compiler, level):
    # A tail call would take the session into operator delete, which adidbg replaces.
    program = build(source, level, "-fno-optimize-sibling-calls", suffix=suffix, compiler=compiler)
    top = line_of(source, "top")
    choose = random.Random(compiler + level + os.environ.get("SESSION_SEED", "")).choices
    until = "until" if debugger == "gdb" else f"until {top}"
    moves = choose(["next", "step", until, "bt", "finish"], [8, 12, 1, 3, 2], k=120)
    if debugger == "lldb":
        # Which inlined frame lldb shows depends on where it last unwound the whole stack.
        moves = [each for move in moves for each in (move, "script _ = lldb.thread.num_frames")]
    # But for the breakpoint, lldb's `finish` would leave main, and gdb's `until` the loop.
    seen = same_with_checks(debugger, program, f"break {top}", "run", *moves, "delete", "continue")
    assert "exited" not in seen.rpartition("continue\n")[0]


def test_variables_conditions_and_calls(debugger, build):
    seen = same_with_checks(
        debugger,
        build(C),
        f"break {line_of(C, 'add')} if values[i] > 40",
        "run",
        "info locals",
        "bt",
        "print sum(values, 2)",
        "next",
        "up",
        "print head->value",
        "continue",
        "delete",
        "finish",
        "continue",
    )
    assert "total = " in seen and "exited" in seen


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_a_breakpoint_on_every_instruction(debugger, build, level):
    program = build(C, level)
    listing = plain("gdb", program, "disassemble score").text
    offsets = [line.split("<+")[1].split(">")[0] for line in listing.splitlines() if "<+" in line]
    breaks = [f"break *score+{offset}" for offset in offsets]
    onward = [*["continue"] * 2 * len(breaks), "delete", "continue"]
    assert "exited" in same_with_checks(debugger, program, *breaks, "run", *onward)
    if debugger == "gdb":
        advances = [f"advance *score+{offset}" for offset in offsets[1:8]]
        same_with_checks(debugger, program, "tbreak *score", "run", *advances, "continue")
    else:
        places = [f"breakpoint set -a `(char *) score + {offset}`" for offset in offsets]
        seen = checked(debugger, program, "start", *places, *onward)
        assert all("stop reason = breakpoint" in seen.of("continue", n) for n in range(len(breaks)))
        assert "SUMMARY: 0 unique" in seen.text


# Every line is an instruction or two, and there is no padding within a short jump's reach.
DENSE = (
    "__attribute__((noipa)) void mix(volatile char *p, volatile char *q)\n{\n"
    + "".join(f"    p[{i % 7}] = q[{i % 5}];\n" for i in range(90))
    + "    p[8] = 1; // last\n"
    + "    p[0] = 2;\n" * 60
    + "}\nint main(int argc, char **argv)\n{\n"
    + "    char *p = __builtin_calloc(10 - argc, 1);\n    mix(p, p);\n    mix(p, p);\n}\n"
)


def test_lines_too_short_for_a_jump_are_checked_and_can_be_stepped(debugger, build):
    program = build(DENSE, "-O2")
    patch = PatchFile(build_patch(str(program), Variant(False, True, Checks.ALL)))
    assert patch.header.checked == patch.header.sites
    assert sum(bool(region.flags & RegionFlag.ACROSS_LINES) for region in patch.regions) > 10
    last = line_of(DENSE, "last")
    stops = [f"break {last + offset}" for offset in (-30, -1, 0, 1, 2)]
    moves = [*["step"] * 40, *stops, *["continue", "bt"] * 7, "delete", f"advance {last + 20}"]
    same_with_checks(debugger, program, "start", *moves, "next", "finish", "continue")
    near = [f"tbreak {last - 3}", "run"]
    ways = [["run"], [*near, *["next"] * 4]]
    ways += [[*near, f"until {last + 1}"]] if debugger == "lldb" else []
    for way in ways:
        seen = checked(debugger, program, *way, "adi errors --json", args=["short"])
        (error,) = seen.json("adi errors --json")["errors"]
        assert error["stack"][0]["line"] == last


def test_a_watchpoint_fires_at_the_users_line(debugger, build):
    stops = ["continue", "bt", "next"] * 3
    seen = same_with_checks(debugger, build(C), "tbreak sum", "run", "watch -l values[0]", *stops)
    assert "of version" in seen and "ew value" in seen


@pytest.mark.parametrize(("source", "suffix", "compiler", "level"), [BUILDS[0], BUILDS[5]])
def test_stepping_at_allocations_with_the_libraries_debug_information(
    debugger, build, source, suffix, compiler, level
):
    program = build(source, level, suffix=suffix, compiler=compiler)
    seen = checked(debugger, program, f"tbreak {line_of(source, 'top')}", "run", *["step"] * 70)
    steps = seen.outputs[2:]
    assert not any(sign in "".join(steps) for sign in ("??", "adi", "exited")), seen.text
    assert any("// add" in output for output in steps), seen.text


BUSY = source_of("busy_threads.c")


def own_stops(outputs):
    """Where each command left the selected thread: in lldb with the reason and the column."""
    lldb_stop = r"(?m)^\* thread (#\d+).*(stop reason.*)\n.*?(?: at \S+?(:[\d:]+)|$)"
    return [re.findall(lldb_stop, each) or re.findall(r"(?m)^\d+\t", each) for each in outputs]


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_stepping_while_other_threads_run_the_same_code(debugger, build, compiler, level):
    program = build(BUSY, level, "-pthread", compiler=compiler)
    start = ["start", f"tbreak {line_of(BUSY, 'top')} thread 1", "continue"]
    moves = ["step"] * 110
    seen = checked(debugger, program, *start, *moves, "continue")
    steps = "".join(seen.outputs[len(start) : -1])
    assert "ERROR 1 (ABW" in steps and "cells[1] += cells[0]" in steps and "??" not in steps
    assert seen.exited_normally and "SUMMARY: 1 unique error (1 total)" in seen.text, seen.outputs[
        -1
    ]
    # What the debugger says of the other threads differs between any two runs, checked or not.
    before_error = next(n for n, output in enumerate(seen.outputs) if "ERROR 1" in output)
    expected = plain(debugger, program, *seen.commands[:before_error])
    assert own_stops(seen.outputs[len(start) : before_error]) == own_stops(
        expected.outputs[len(start) :]
    )


def test_stepping_finds_the_errors_that_running_finds(debugger, build):
    source = C.replace("calloc(8,", "calloc(3,").replace("free(old);", "free(head);")
    source = source.replace("round < 60", "round < 6")
    for compiler in ("gcc", "clang"):
        program = build(source, "-O2", compiler=compiler)
        found = []
        for moves in (["continue"] * 40, ["step"] * 400):
            # lldb may put its summary before the first `adi` command after the exit.
            asks = ["adi errors", "adi errors --json"]
            seen = checked(debugger, program, *SETUP[debugger], "start", *moves, *asks)
            errors = seen.json("adi errors --json")["errors"]
            found.append([(e["kind"], e["stack"][0]["line"], e["count"]) for e in errors])
        assert found[0] and found[0] == found[1]
