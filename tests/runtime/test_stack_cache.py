"""A stack that the runtime remembers is never taken for one that is much like it."""

import json

import pytest
from support.paths import PROGRAMS


@pytest.mark.parametrize("flags", ["-O2 -DFRAME=1", "-O0 -DFRAME=1", "-O2 -DFRAME=600000"])
def test_remembered_stacks_are_told_apart(adidbg, build, flags):
    program = build(PROGRAMS / "similar_stacks.c", *flags.split())
    report = program.with_name("report.json")
    adidbg("run", "-q", "--json", report, program)
    blocks = [error["block"] for error in json.loads(report.read_text())["errors"]]
    assert sorted(block["size"] for block in blocks) == list(range(64))
    for block in blocks:
        names = [frame["function"] for frame in block["allocated"]]
        bits = "".join({"zero": "0", "one": "1"}.get(name, "") for name in names)
        assert bits == f"{block['size']:06b}"
