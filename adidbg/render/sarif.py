"""Reports as SARIF 2.1.0, for code-scanning services."""

import hashlib
import json
import os
from collections import Counter
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from adidbg import __version__
from adidbg.model import Frame, Report, Stack
from adidbg.render.findings import ReportEntry, findings
from adidbg.render.json import Object, coverage_json
from adidbg.render.stacks import function_name
from adidbg.render.text import thread_name
from adidbg.render.words import command_line, printable

_SCHEMA = (
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
)
_COVERAGE_KEYS = ("engine", "sites", "checked", "own_sites", "own_checked")
_ROOT = "SRCROOT"
_OVERFLOW = "Compare the index or length with the size that the block was allocated with."
_LATE = "Find the copy of the pointer that outlived the free, or free the block later."
_WILD = "Find where the index or the pointer got its value."
_PROTECTED = "If the access is meant, unprotect the block around it."
# By kind: what it is, its CWE, and how to go about it.
_RULES = {
    "ABR": ("A read beyond either end of a heap block.", 125, _OVERFLOW),
    "ABW": ("A write beyond either end of a heap block.", 787, _OVERFLOW),
    "FMR": ("A read of a heap block after it was freed.", 416, _LATE),
    "FMW": ("A write to a heap block after it was freed.", 416, _LATE),
    "UAR": ("A read of heap memory that no block of the pointer has had.", 125, _WILD),
    "UAW": ("A write to heap memory that no block of the pointer has had.", 787, _WILD),
    "DFM": ("A block is freed, or resized, after it was freed.", 415, "Give the block one owner."),
    "BFM": ("Something is freed that is not a block's start.", 763, "Free what malloc returned."),
    "FMM": (
        "A block is released by the wrong routine, or with the wrong size or alignment.",
        762,
        "Pair malloc with free, new with delete, and new[] with delete[].",
    ),
    "OLP": ("The source and the destination of a copy overlap.", 475, "Use memmove."),
    "PMR": ("A read of a protected block.", None, _PROTECTED),
    "PMW": ("A write to a protected block.", None, _PROTECTED),
    "UMR": ("A use of heap bytes that were never written.", 457, "Set them on every path."),
    "MLK": ("Blocks can no longer be reached.", 401, "Free them before the last pointer goes."),
    "CRASH": ("A signal ended the process.", None, "Look first at any heap errors before it."),
}


def _message(words: str) -> Object:
    """SARIF reads square brackets as links, and braces as placeholders."""
    escapes = {"\\": "\\\\", "[": "\\[", "]": "\\]", "{": "{{", "}": "}}"}
    return {"text": printable(words).translate(str.maketrans(escapes))}


def _source_root() -> Path:
    """Services match paths from the top of the repository, and tests run in build directories."""
    here = Path.cwd()
    return next(
        (directory for directory in (here, *here.parents) if (directory / ".git").exists()), here
    )


@lru_cache(maxsize=4096)
def _artifact(path: str, root: Path) -> Object:
    inside = path.removeprefix(os.path.join(root, ""))
    uri = quote(inside, errors="surrogateescape")
    if os.path.isabs(inside):
        return {"uri": f"file:///{uri.lstrip('/')}"}
    return {"uri": uri, "uriBaseId": _ROOT}


def _location(frame: Frame, root: Path) -> Object:
    # Services refuse a result without a file and a line, so a module stands in for its source.
    in_source = bool(frame.file and frame.line)
    path = frame.file if in_source else frame.module
    location: Object = {
        "physicalLocation": {
            "artifactLocation": _artifact(path or "unknown", root),
            "region": {"startLine": frame.line if in_source else 1},
        }
    }
    if frame.function:
        names = {"name": function_name(frame), "fullyQualifiedName": printable(frame.function)}
        location["logicalLocations"] = [names | {"kind": "function"}]
    return location


def _site(stack: Stack | None, root: Path) -> Frame | None:
    """A line of the repository if the stack has one, since only those can be annotated."""
    if stack is None:
        return None
    ours = (f for f in stack.frames if f.line and "uriBaseId" in _artifact(f.file or "/", root))
    return next((frame for frame in ours if not (frame.is_library or frame.wrapper)), stack.origin)


def _stack(words: str, stack: Stack, root: Path) -> Object:
    frames = [
        {"location": _location(frame, root)}
        | ({"threadId": stack.thread} if stack.thread else {})
        | ({"module": printable(frame.module)} if frame.module else {})
        for frame in stack.frames
    ]
    return {"message": _message(words), "frames": frames}


def _in_named_thread(stack: Stack | None) -> str:
    return f", in {thread_name(stack)}" if stack and stack.thread_name else ""


def _fingerprint(finding: ReportEntry, seen: Counter[str]) -> str:
    """Without lines or addresses, so that an alert keeps its identity as the code moves."""
    names = [(f.function, os.path.basename(f.file or f.module or "")) for f in finding.stack.frames]
    digest = hashlib.sha256(ascii((finding.kind, names)).encode()).hexdigest()[:32]
    seen[digest] += 1
    return f"{digest}:{seen[digest]}"


def _result(finding: ReportEntry, root: Path, seen: Counter[str]) -> Object:
    program = next(iter(finding.source.command), None)
    site = _site(finding.stack, root) or Frame(None, None, None, program, 0)
    events = [(step.words + _in_named_thread(step.stack), step.stack) for step in finding.steps]
    related = [
        _location(frame, root) | {"message": _message(words)}
        for words, stack in events
        if (frame := _site(stack, root))
    ]
    what = finding.what + _in_named_thread(finding.stack)
    sentences = [f"{finding.meaning.capitalize()}: {what}.", *finding.remarks]
    if finding.partner:
        sentences.append(f"The same statement made error {finding.partner}.")
    result: Object = {
        "ruleId": finding.kind,
        "level": "error" if finding.number else "warning",
        "message": _message(" ".join(sentences)),
        "locations": [_location(site, root)],
        "partialFingerprints": {"stackFunctions/v1": _fingerprint(finding, seen)},
        "occurrenceCount": finding.times,
        "stacks": [
            _stack(words, stack, root)
            for words, stack in ((finding.what, finding.stack), *events, *finding.thread_starts)
            if stack and stack.frames
        ],
        "properties": {"command": command_line(finding.source.command)},
    }
    if related:
        result["relatedLocations"] = [{"id": n, **place} for n, place in enumerate(related, 1)]
        flow = [*related, _location(site, root) | {"message": _message(finding.what)}]
        result["codeFlows"] = [{"threadFlows": [{"locations": [{"location": p} for p in flow]}]}]
    return result


def _rule(finding: ReportEntry) -> Object:
    description, cwe, advice = _RULES.get(finding.kind, (f"{finding.meaning}.", None, _WILD))
    return {
        "id": finding.kind,
        "name": finding.meaning.title().replace(" ", "") if finding.number else "Crash",
        "shortDescription": {"text": finding.meaning.capitalize() if finding.number else "Crash"},
        "fullDescription": {"text": description},
        "help": {"text": advice},
        "defaultConfiguration": {"level": "error" if finding.number else "warning"},
        "properties": {"tags": ["memory", *([f"external/cwe/cwe-{cwe}"] if cwe else [])]},
    }


def report_text(report: Report) -> str:
    root = _source_root()
    found = findings(report)
    rules = {finding.kind: _rule(finding) for finding in found}
    seen: Counter[str] = Counter()
    notices = [("error", report.failure)] if report.failure else []
    notices += [("warning", warning) for warning in report.warnings]
    notices += [("note", note) for note in report.notes]
    invocation = {
        "executionSuccessful": not report.failure,
        "toolExecutionNotifications": [
            {"level": level, "message": _message(words)} for level, words in notices
        ],
    }
    coverage = coverage_json(report.coverage)
    run: Object = {
        "tool": {"driver": {"name": "adidbg", "version": __version__, "rules": [*rules.values()]}},
        "invocations": [invocation],
        "properties": {"coverage": {key: coverage[key] for key in _COVERAGE_KEYS}},
        "originalUriBaseIds": {_ROOT: {"uri": root.as_uri().removesuffix("/") + "/"}},
    }
    # An empty list would tell a service that its open alerts have been fixed.
    if found or not report.failure:
        run["results"] = [_result(finding, root, seen) for finding in found]
    return json.dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]})
