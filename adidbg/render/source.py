"""Reads lines of source files, which debug information may name wrongly or maliciously."""

import os
import stat

from adidbg.model import Frame

_READ_LIMIT = 32 << 20
_WIDTH_LIMIT = 160


def _contents(path: str) -> bytes:
    try:
        # Even opening a device or a FIFO can block or have effects.
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            return b""
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return file.read(min(status.st_size, _READ_LIMIT)) or b""
    except (OSError, ValueError):
        return b""


def excerpt(path: str, line: int, before: int = 1, after: int = 0) -> list[tuple[int, str]]:
    """A line and those around it, numbered; nothing if the file does not have it."""
    lines = _contents(path).removeprefix(b"\xef\xbb\xbf").splitlines()
    if not 1 <= line <= len(lines):
        return []
    found = []
    for number in range(max(1, line - before), min(line + after, len(lines)) + 1):
        text = lines[number - 1][: 4 * _WIDTH_LIMIT].decode("utf-8", "surrogateescape")
        text = text.expandtabs(4).rstrip()
        if text or number == line or after:
            found.append((number, text[:_WIDTH_LIMIT] + "..." * (len(text) > _WIDTH_LIMIT)))
    return found


def frame_excerpt(frame: Frame, before: int, after: int = 0) -> list[tuple[int, str]]:
    path = frame.source_copy or frame.file
    return excerpt(path, frame.line, before, after) if path and frame.line else []
