"""JSON reports with values of the wrong type or size, through merging and every format."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from harness import FOLDER, compiled, fuzz, instrumented, stored_run

with instrumented("adidbg.render", "adidbg.report.merge"):
    from adidbg.errors import AdidbgError
    from adidbg.heap.suppress import Suppressions, suppression_for
    from adidbg.render import html, sarif, text
    from adidbg.render.read_json import read_report
    from adidbg.render.summary import closing_lines
    from adidbg.report.merge import StoredReport, apply_filters, merge

REPORT = FOLDER / "report.json"
stored_run(compiled("-O0", "-g"), "--leaks", "--json", REPORT)
TEXT = REPORT.read_text()
REMOVED = object()
VALUES = (REMOVED, None, True, 0, 1, -1, 1 << 70, 0.5, [], [None], {}, [{}], "", "0x0", "-0x1")
VALUES += ("\0", "\ud800", "\udc80", "\x1b[2J\n", "/dev/zero", "/", "FMM", "crash", "free", "any")


def places(node: Any) -> Iterator[tuple[Any, Any]]:
    """Each container, with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def changed(data: bytes) -> Any:
    """Three bytes make a change. Most changes have the whole refused, so only a few are made."""
    document = json.loads(TEXT)
    found = list(places(document))
    for at in range(0, min(len(data) - 2, 3 * (1 + len(data) % 4)), 3):
        node, key = found[int.from_bytes(data[at : at + 2], "little") % len(found)]
        value = VALUES[data[at + 2] % len(VALUES)]
        if value is not REMOVED:
            node[key] = json.loads(json.dumps(value))
        elif isinstance(node, dict):
            node.pop(key, None)
    return document


def test(data: bytes) -> None:
    documents = [changed(data), json.loads(TEXT)][: 1 + len(data) // 4 % 2]
    with contextlib.suppress(AdidbgError):
        merged = merge(
            StoredReport("fuzzed", each, read_report(each, "fuzzed")) for each in documents
        )
        assert merged
        report = apply_filters(merged, Suppressions(()), 0).report
        lines = closing_lines(report)
        for error in report.errors:
            lines += text.error_lines(error, 1, name_process=True) + suppression_for(error)
        for leak in report.leaks or ():
            lines += text.leak_lines(leak, 1, name_process=True) + suppression_for(leak)
        assert all(line.isprintable() for line in lines)
        html.report_text(report)
        sarif.report_text(report)


fuzz(test)
