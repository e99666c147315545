"""Finds, merges and filters stored JSON reports.

The work is done on the JSON itself, so that fields which this release does not know are kept.
"""

import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from adidbg.abi.journal import JOURNAL_NAME
from adidbg.errors import AdidbgError
from adidbg.heap.sites import with_named_wrappers
from adidbg.heap.suppress import Suppressions
from adidbg.model import Report, Stack
from adidbg.render.json import SCHEMA, coverage_json, report_json, site_json
from adidbg.render.read_json import is_report, read_report
from adidbg.report.from_folder import folder_report
from adidbg.report.warnings import omitted_warning

SIZE_LIMIT = 512 << 20

Document = dict[str, Any]


class StoredReport(NamedTuple):
    name: str
    document: Document
    report: Report  # its lists are parallel to the document's


class Source(NamedTuple):
    path: str
    named: bool  # by the user; otherwise it may be some other program's JSON


def _refuse_directory(error: OSError) -> None:
    raise AdidbgError(f"{error.filename} cannot be read ({error.strerror})", "check its owner")


def _search(top: str) -> Iterator[str]:
    for directory, subdirectories, files in os.walk(top, onerror=_refuse_directory):
        subdirectories.sort()
        if JOURNAL_NAME in files:
            yield os.path.join(directory, JOURNAL_NAME)
        paths = (os.path.join(directory, name) for name in sorted(files) if name.endswith(".json"))
        yield from filter(os.path.isfile, paths)


def find_sources(names: Iterable[str], outputs: Collection[str]) -> list[Source]:
    """Each file once. A search passes over `outputs`, which an earlier merge may have left."""
    written = set(map(os.path.realpath, outputs))
    sources: dict[str, Source] = {}
    for name in names:
        if not os.path.isdir(name):
            sources[os.path.realpath(name)] = Source(name, True)
            continue
        for path in _search(name):
            if (real := os.path.realpath(path)) not in written:
                sources.setdefault(real, Source(path, False))
    return list(sources.values())


def _decode(path: str) -> object:
    try:
        with open(0 if path == "-" else path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > SIZE_LIMIT else file.read(size or SIZE_LIMIT + 1)
    except OSError as error:
        raise AdidbgError(f"{path} cannot be read ({error.strerror})", "check the path") from None
    if max(size, len(data)) > SIZE_LIMIT:
        raise AdidbgError(f"{path} is over {SIZE_LIMIT >> 20} MiB", "run with --max-errors")
    if not data.strip():
        raise AdidbgError(f"{path} is empty", "see that the run which writes it has ended")
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise AdidbgError(
            f"{path} is not whole JSON ({error})", "name a file that --json wrote"
        ) from None


def load(sources: Iterable[Source], debug_dirs: Sequence[str] = ()) -> Iterator[StoredReport]:
    for path, named in sources:
        document: Any
        if os.path.basename(path) == JOURNAL_NAME:
            document = report_json(folder_report(os.path.dirname(path) or ".", debug_dirs))
        else:
            document = _decode(path)
        if named or is_report(document):
            yield StoredReport(path, document, read_report(document, path))


def _places(stack: Stack | None) -> Hashable:
    """Without directories, which differ between machines."""
    return tuple(
        (frame.function, os.path.basename(frame.file or ""), frame.line)
        if frame.line
        else (os.path.basename(frame.module or ""), frame.offset)
        for frame in (stack.frames if stack else ())
    )


class _MergedList:
    """The entries of one list of many reports, with duplicates combined."""

    def __init__(self, field: str, key: Callable[[Any], Hashable], *summed: str) -> None:
        self._field = field
        self._key = key
        self._summed = summed
        self.entries: dict[Hashable, Document] = {}

    def add(self, stored: StoredReport) -> None:
        # What one report keeps apart stays apart.
        seen: Counter[Hashable] = Counter()
        parsed = getattr(stored.report, self._field) or ()
        for item, entry in zip(parsed, stored.document.get(self._field) or (), strict=True):
            seen[key := self._key(item)] += 1
            if known := self.entries.get((key, seen[key])):
                known.update({name: known[name] + entry[name] for name in self._summed})
            else:
                self.entries[key, seen[key]] = dict(entry)


def _common(values: Sequence[Any], otherwise: object) -> object:
    return values[0] if all(value == values[0] for value in values) else otherwise


def merge(reports: Iterable[StoredReport]) -> Document | None:
    """None if there are no reports. One is left as it is."""
    merged = {
        "errors": _MergedList("errors", lambda e: (e.kind, _places(e.stack)), "count"),
        "crashes": _MergedList("crashes", lambda c: (c.signal, _places(c.stack))),
        "leaks": _MergedList(
            "leaks", lambda k: (k.memcheck_kind, _places(k.allocated)), "bytes", "blocks"
        ),
    }
    first: Document | None = None
    summaries: list[Report] = []
    runs: list[object] = []
    failures: list[str] = []
    modules: dict[Hashable, Document] = {}
    for stored in reports:
        name, document, report = stored
        first = first or document
        for each in merged.values():
            each.add(stored)
        summaries.append(report._replace(errors=(), crashes=(), leaks=report.leaks and ()))
        run = {field: document.get(field) for field in ("command", "exit", "seed", "failure")}
        earlier = document.get("runs")
        runs += earlier if isinstance(earlier, list) else [{"source": name, **run}]
        failures += [f"{name}: {report.failure}"] if report.failure else []
        for module in document["coverage"].get("modules") or ():
            key = (module["path"], module["sites"], module["checked"])
            modules.setdefault(key, module)
    if first is None or len(summaries) == 1:
        return first
    lists: Document = {field: list(each.entries.values()) for field, each in merged.items()}
    lists["leaks"].sort(key=lambda leak: (leak.get("direct") is False, -leak["bytes"]))
    if all(s.leaks is None for s in summaries):
        lists["leaks"] = None
    return {
        "schema": SCHEMA,
        "command": _common([list(s.command) for s in summaries], []),
        "exit": _common([s.exit and s.exit._asdict() for s in summaries], None),
        "seed": _common([s.seed for s in summaries], None),
        "failure": "; ".join(failures) or None,
        **lists,
        "coverage": {
            "blocks": sum(s.coverage.blocks for s in summaries),
            "processes": sum(s.coverage.processes for s in summaries),
            "guard_pages": any(s.coverage.engine == "guard" for s in summaries),
            "engine": next(
                (e for s in summaries if (e := s.coverage.engine) != "inline"), "inline"
            ),
            "modules": list(modules.values()),
        },
        "warnings": list(dict.fromkeys(text for s in summaries for text in s.warnings)),
        "notes": list(dict.fromkeys(text for s in summaries for text in s.notes)),
        "summary": {"suppressed": sum(s.suppressed for s in summaries)},
        "runs": runs,
    }


def mark_wrappers(document: Document, patterns: Sequence[str]) -> None:
    """Does in place what --alloc-fn would have done in the runs."""

    def mark(entry: Document, field: str, stack: Stack | None) -> None:
        if stack and stack.frames and (marked := with_named_wrappers(stack, patterns)) != stack:
            for frame, stored in zip(marked.frames, entry[field], strict=True):
                stored["wrapper"] = frame.wrapper
            entry.update(site_json(marked) if field == "allocated" and "site" in entry else {})

    report = read_report(document, "the merged report")
    for error, entry in zip(report.errors, document["errors"], strict=True):
        mark(entry, "stack", error.stack if error.access.is_release else None)
        for role in ("block", "owner", "alternative"):
            if block := getattr(error.blame, role):
                mark(entry[role], "allocated", block.allocated)
                mark(entry[role], "freed", block.freed)
    for leak, entry in zip(report.leaks or (), document.get("leaks") or (), strict=True):
        mark(entry, "allocated", leak.allocated)


def apply_filters(document: Document, suppressions: Suppressions, max_errors: int) -> StoredReport:
    """Leaves out what the user does not want to see, and brings the totals up to date."""
    name = "the merged report"
    report = read_report(document, name)
    document = dict(document)
    suppressed = report.suppressed
    omitted = 0
    room = max_errors or len(report.errors) + len(report.leaks or ())
    for field in ("errors", "leaks"):
        items = getattr(report, field)
        if items is None:
            continue
        kept = []
        for item, entry in zip(items, document[field], strict=True):
            if suppressions.cover(item):
                suppressed += entry.get("count", 1) if field == "errors" else 1
            else:
                kept.append(entry)
        document[field] = kept[:room]
        omitted += len(kept[room:])
        room -= len(kept[:room])
    if omitted:
        document["warnings"] = [*report.warnings, omitted_warning(omitted)]
    report = read_report(document, name)._replace(suppressed=suppressed)
    totals: Any = report_json(report)["summary"]
    document["summary"] = document["summary"] | totals
    document["coverage"] = coverage_json(report.coverage) | document["coverage"]
    return StoredReport(name, document, report)
