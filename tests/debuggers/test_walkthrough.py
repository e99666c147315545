"""Replays docs/walkthrough.md, so that what it shows stays true."""

import os
import re

import pytest
from support.paths import ROOT

STEP = re.compile(r"^\(debugger\) (.*)\n((?:(?!\(debugger\)|```).*\n)*)", re.MULTILINE)
# How many dead copies a register or stack slot keeps is up to the compiler.
LEFTOVERS = re.compile(r"^ +\(\d+ cop.*\n", re.MULTILINE)
BATCH = {"gdb": (["-nx", "-batch"], "-ex"), "lldb": (["--no-lldbinit", "-b"], "-o")}


@pytest.mark.parametrize("debugger", BATCH)
def test_every_step_prints_what_the_page_shows(adidbg, build, debugger):
    steps = STEP.findall((ROOT / "docs/walkthrough.md").read_text())
    assert sum(bool(shown) for _, shown in steps) >= 6
    program = build((ROOT / "examples/timers.c").read_text())
    batch, option = BATCH[debugger]
    script = [word for command, _ in steps for word in (option, command.replace("break ", "b "))]
    environment = os.environ | {"COLUMNS": "80"}
    result = adidbg(debugger, *batch, *script, "--", program, cwd=program.parent, env=environment)
    rest = LEFTOVERS.sub("", result.stdout).replace("program", "timers")
    for command, shown in steps:
        expected = LEFTOVERS.sub("", shown)
        assert expected in rest, f"{command}\n{result.stdout}{result.stderr}"
        rest = rest[rest.index(expected) + len(expected) :]
