"""lldb driven by something other than a person's commands: a script, a batch, an editor."""

import random
import sys

import pytest
from support.dap import adapter
from support.debuggers import checked_lldb, line_of, loading, source_of
from support.programs import run

FAULTY = r"""
#include <stdlib.h>
char *block;
int poke(int at) { return block[at] = 1; }
int peek(int at) { return block[at]; } // peek
int main(void)
{
    block = malloc(8);
    poke(0); // call
    block[8] = getenv("KEPT") != 0; // overflow
    return block[0] + !!getenv("KEPT");
}
"""


@pytest.fixture(scope="module")
def faulty(build):
    return build(FAULTY)


def test_a_scripts_launch_is_checked(faulty):
    launches = [
        "script _ = lldb.target.LaunchSimple(None, ['KEPT=1'], '.')",
        (
            "script info = lldb.SBLaunchInfo([]); info.SetEnvironmentEntries(['KEPT=1'], True);"
            " _ = lldb.target.Launch(info, lldb.SBError())"
        ),
    ]
    where = "script print(lldb.process.selected_thread.GetSelectedFrame().line_entry.line)"
    onward = "script _ = lldb.process.Continue(); print('status', lldb.process.exit_state)"
    seen = checked_lldb(faulty, *(each for first in launches for each in (first, where, onward)))
    for number, launch in enumerate(launches):
        assert "ERROR 1 (ABW" in seen.of(launch)
        assert seen.of(where, number) == f"{line_of(FAULTY, 'overflow')}\n"
        assert "SUMMARY: 1 unique" in seen.of(onward, number)
        assert seen.of(onward, number).endswith("status 2\n")


def test_a_batch_has_its_summary_before_the_next_command(faulty):
    commands = ["-o", "run", "-o", "continue", "-o", "bt"]  # which fails, and ends the batch
    text = run([sys.executable, "-m", "adidbg", "lldb", "-b", *commands, "--", faulty]).stdout
    assert "SUMMARY: 1 unique" in text.partition("(lldb) bt")[0]


def test_an_error_in_a_call_by_hand(faulty):
    stopping = "expression --ignore-breakpoints false -- peek(-1)"
    calls = ["print poke(9)", stopping, "bt", "continue"]
    seen = checked_lldb(faulty, f"break {line_of(FAULTY, 'call')}", "run", *calls)
    assert "ERROR 1 (ABW" in seen.of("print poke(9)")
    assert "ERROR 2 (ABR" in seen.of(stopping)
    assert seen.frames()[0] == ("peek", line_of(FAULTY, "peek"))
    assert "Completed expression" in seen.of("continue")


def editor_session(program, line, moves, *, checked):
    """The line at each stop, then what the editor's console has at the end."""
    source = {"path": str(program.with_suffix(".c"))}
    with adapter() as editor:
        editor.ask(
            "launch",
            program=str(program),
            initCommands=[
                "settings set target.process.thread.step-avoid-libraries libc.so.6",
                *[loading("lldb"), "adi start"] * checked,
            ],
        )
        editor.ask("setBreakpoints", source=source, breakpoints=[{"line": line}])
        editor.ask("configurationDone")
        thread, lines = editor.stop()["threadId"], []
        for move in moves:
            editor.ask(move, threadId=thread)
            editor.stop()
            frames = editor.ask("stackTrace", threadId=thread, levels=1)["stackFrames"]
            lines.append(frames[0]["line"])
        editor.ask("setBreakpoints", source=source, breakpoints=[])
        editor.ask("continue", threadId=thread)
        assert "exitCode" in editor.stop()
        if checked:
            editor.await_text("checked")
        return lines, editor.console


def test_an_editor_stops_at_errors(faulty):
    lines, console = editor_session(faulty, line_of(FAULTY, "call"), ["continue"], checked=True)
    assert lines == [line_of(FAULTY, "overflow")]
    assert "ERROR 1 (ABW" in console and "SUMMARY: 1 unique" in console


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_an_editor_steps_as_without_checks(build, level):
    source = source_of("stepping.c")
    program, top = build(source, level), line_of(source, "top")
    moves = random.Random(level).choices(["next", "stepIn", "continue"], [8, 12, 1], k=60)
    expected, _ = editor_session(program, top, moves, checked=False)
    lines, console = editor_session(program, top, moves, checked=True)
    assert lines == expected and "warning" not in console
