"""The programs for pools and guard pages, whose comments name the errors on their lines."""

import re

from support.paths import PROGRAMS

POOLS = PROGRAMS / "pool_shapes.c"
GUARDS = PROGRAMS / "guard_shapes.c"
PLAIN = PROGRAMS / "plain_pool.cpp"
GUARD = ("--engine", "guard")


def found(report, source):
    """Each error's kind, with the comment on its innermost line in `source`."""
    lines = source.read_text().splitlines()
    return [
        f"{error['kind']} {lines[frame['line'] - 1].partition('// ')[2]}"
        for error in report["errors"]
        for frame in [next(f for f in error["stack"] if f["file"] == str(source))]
    ]


def stops(transcript):
    """Each error's kind, with the comment on the line that the debugger showed next."""
    pattern = r"^ERROR \d+ \((\w+).*?^(?:\d+\t|-> \d+ ).*?// ([^\n]*)"
    return [
        " ".join(each) for each in re.findall(pattern, transcript.text, re.MULTILINE | re.DOTALL)
    ]


def generated_suppressions(text):
    """The entries that --gen-suppressions has printed among the errors."""
    return "".join(re.findall(r"^\{\n.*?^\}\n", text, re.MULTILINE | re.DOTALL))
