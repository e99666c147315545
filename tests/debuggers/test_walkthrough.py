"""Replays docs/walkthrough.md, so that what it shows stays true."""

import re
import shutil

from support.debuggers import checked
from support.paths import ROOT
from support.programs import run

STEP = re.compile(r"^\(debugger\) (.*)\n((?:(?!\(debugger\)|```).*\n)*)", re.MULTILINE)
# These are up to the compiler, its library and the allocator's choice of a slot.
INCIDENTAL = re.compile(
    r"^ +\(\d+ cop.*\n|^  lines: .*\n|^ +#[\d-]+ |\d+ library frames|/usr/include\S+"
    r"|0x\w+|\bv\d+\b|\b7\d,\d+\b",
    re.MULTILINE,
)


def test_every_step_prints_what_the_page_shows(debugger, tmp_path):
    steps = STEP.findall((ROOT / "docs/walkthrough.md").read_text())
    assert sum(bool(shown) for _, shown in steps) >= 6
    shutil.copy(ROOT / "examples/chat.cpp", tmp_path)
    run(["g++", "-g", "chat.cpp", "-o", "chat"], cwd=tmp_path, check=True)
    assert "dee has 1 unread" in run([tmp_path / "chat"]).stdout
    commands = [command for command, _ in steps]
    commands.insert(commands.index("adi rerun free") + 1, "print name")
    seen = checked(debugger, tmp_path / "chat", *commands, "print name")
    for command, shown in steps:
        assert INCIDENTAL.sub("", shown) in INCIDENTAL.sub("", seen.of(command)), seen.text
    assert '"bob"' in seen.of("print name") and '"ada"' in seen.of("print name", 1)
