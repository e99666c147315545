"""Reads suppression files in Valgrind's format, and the `leak:` lines of LeakSanitizer's."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from adidbg.errors import AdidbgError

SIZE_LIMIT = 16 << 20
ANY_FRAMES = "..."
ANY_NAME = "any"  # a frame's function, file or module
LEAK_KINDS_PREFIX = "match-leak-kinds:"

_LEAK_KINDS = ("definite", "indirect", "possible", "reachable")
_OUR_KINDS = re.compile(r"(Addr|Value)\d{1,4}|Cond|Free|Param|Leak|User|Overlap|FishyValue")
_LSAN_PREFIX = "leak:"
_FRAME = re.compile(r"(fun|obj|src):\s*(.+)")


class Pattern(NamedTuple):
    field: str  # fun, obj, src, ANY_NAME or ANY_FRAMES
    glob: str


class Suppression(NamedTuple):
    kind: str  # Memcheck's name for it
    details: tuple[str, ...]  # the system call of a Param, or the kinds of a Leak
    frames: tuple[Pattern, ...]
    name: str = ""


class _NumberedLine(NamedTuple):
    number: int
    text: str


class _Malformed(Exception):
    def __init__(self, line: _NumberedLine, expected: str) -> None:
        shown = line.text if len(line.text) <= 60 else line.text[:60] + "..."
        super().__init__(f"line {line.number}: expected {expected}, not `{shown}`")


def _lines(data: bytes) -> Iterator[_NumberedLine]:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        text = data.decode("utf-8", "surrogateescape")
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        # Joining files leaves a byte order mark in the middle.
        content = line.removeprefix("\ufeff").strip()
        if content and not content.startswith("#"):
            yield _NumberedLine(number, content)


def _without_comment(text: str) -> str:
    return re.split(r"\s#", text, maxsplit=1)[0].rstrip()


def _pattern(line: _NumberedLine) -> Pattern:
    text = _without_comment(line.text)
    if text == ANY_FRAMES:
        return Pattern(ANY_FRAMES, "")
    if found := _FRAME.fullmatch(text):
        return Pattern(found[1], found[2])
    raise _Malformed(line, "a frame (fun:NAME, obj:PATH, src:FILE:LINE or ...) or }")


def _leak_kinds(line: _NumberedLine) -> tuple[str, ...]:
    listed = _without_comment(line.text).removeprefix(LEAK_KINDS_PREFIX)
    kinds = tuple(kind.strip() for kind in listed.split(","))
    if not set(kinds) <= {*_LEAK_KINDS, "all", "none"}:
        raise _Malformed(line, f"leak kinds among {', '.join(_LEAK_KINDS)}, all and none")
    return _LEAK_KINDS if "all" in kinds else kinds


def _suppression(body: list[_NumberedLine], end: _NumberedLine) -> Suppression | None:
    """None if it is about something that adidbg does not report."""
    if len(body) < 2:
        raise _Malformed(end, "a name, then a kind such as Memcheck:Addr4")
    name, heading, *rest = body
    tools, colon, kind = (part.strip() for part in _without_comment(heading.text).partition(":"))
    if not (tools and colon and kind) or _FRAME.match(heading.text):
        raise _Malformed(heading, "a kind such as Memcheck:Addr4 after the name")
    # Each kind has extra lines of its own, so the others' bodies cannot be validated.
    if "memcheck" not in re.split(r"[,\s]+", tools.lower()) or not _OUR_KINDS.fullmatch(kind):
        return None
    details: tuple[str, ...] = _LEAK_KINDS if kind == "Leak" else ()
    if kind == "Param" and rest:
        if _FRAME.match(rest[0].text) or rest[0].text == ANY_FRAMES:
            raise _Malformed(rest[0], "the system call's parameter, such as write(buf)")
        # As in `socketcall.sendto(msg)`.
        details = (rest.pop(0).text.partition("(")[0].removeprefix("socketcall."),)
    elif kind == "FishyValue" and rest and "(" in rest[0].text and not _FRAME.match(rest[0].text):
        rest.pop(0)  # as in `malloc(size)`, which the first frame says too
    elif kind == "Leak" and rest and rest[0].text.startswith(LEAK_KINDS_PREFIX):
        details = _leak_kinds(rest.pop(0))
    frames = tuple(map(_pattern, rest))
    if all(frame.field == ANY_FRAMES for frame in frames):
        raise _Malformed(end, "at least one fun:, obj: or src: frame")
    return Suppression(kind, details, frames, name.text)


def _lsan_suppression(line: _NumberedLine) -> Suppression:
    """Its text may be anywhere in a name, unless ^ or $ says otherwise."""
    text = line.text.removeprefix(_LSAN_PREFIX)
    if not text.strip("^$"):
        raise _Malformed(line, "part of the name of a function, file or library after leak:")
    start, end = "*" * (not text.startswith("^")), "*" * ("$" not in text)
    glob = start + text.removeprefix("^").partition("$")[0] + end
    return Suppression("Leak", _LEAK_KINDS, (Pattern(ANY_FRAMES, ""), Pattern(ANY_NAME, glob)))


def _entries(lines: Iterator[_NumberedLine]) -> Iterator[Suppression | None]:
    for start in lines:
        if start.text.startswith(_LSAN_PREFIX):
            yield _lsan_suppression(start)
            continue
        if _without_comment(start.text) != "{":
            raise _Malformed(start, "{ on a line of its own")
        body: list[_NumberedLine] = []
        for line in lines:
            if _without_comment(line.text) == "}":
                yield _suppression(body, line)
                break
            if _without_comment(line.text) == "{":
                raise _Malformed(line, f"}} to close the {{ of line {start.number}")
            body.append(line)
        else:
            raise _Malformed(_NumberedLine(start.number, "the end of the file"), "a } for this {")


def parse_suppressions(data: bytes, name: str) -> list[Suppression]:
    try:
        return [entry for entry in _entries(_lines(data)) if entry]
    except _Malformed as error:
        raise AdidbgError(
            f"{name}, {error}", "fix it; --gen-suppressions prints valid entries"
        ) from None


def read_suppressions(path: str) -> list[Suppression]:
    try:
        with open(path, "rb") as file:
            data = file.read(SIZE_LIMIT + 1)
    except OSError as error:
        raise AdidbgError(
            f"the suppression file {path} cannot be read ({error.strerror})", "check the path"
        ) from None
    if len(data) > SIZE_LIMIT:
        raise AdidbgError(
            f"the suppression file {path} is over {SIZE_LIMIT >> 20} MiB", "split it into several"
        )
    return parse_suppressions(data, path)
