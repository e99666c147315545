"""Stacks as text, with library frames folded and the source of the user's own line."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby

from adidbg.elf.short_names import short_name
from adidbg.model import Frame, Stack
from adidbg.render.source import frame_excerpt
from adidbg.render.words import counted, printable

_RUST_START = "__rust_begin_short_backtrace"


class _Style:
    """Set from --full-stacks, which holds for all the text of a process, as -v does."""

    full = False

    @contextmanager
    def in_full(self) -> Iterator[None]:
        before, self.full = self.full, True
        try:
            yield
        finally:
            self.full = before


style = _Style()


def _short_path(path: str) -> str:
    try:
        return path.removeprefix(os.getcwd() + os.sep)
    except OSError:
        return path


def frame_place(frame: Frame) -> str:
    """`file:line`, or failing that the place in the module."""
    if frame.file and frame.line:
        return printable(f"{_short_path(frame.file)}:{frame.line}")
    if frame.module and frame.offset is not None:
        return printable(f"{_short_path(frame.module)}+{frame.offset:#x}")
    return f"{frame.pc:#x}"


def function_name(frame: Frame) -> str:
    name = frame.function or "??"
    return printable(name if style.full else short_name(name))


def frame_text(frame: Frame) -> str:
    inlined = " (inlined)" if frame.inlined else ""
    return f"{function_name(frame)}  {frame_place(frame)}{inlined}"


def folded(stack: Stack) -> Iterator[tuple[int, tuple[Frame, ...]]]:
    """Each run of library frames and each other frame, with the number of its first.

    Where none of the code is the user's, the libraries are all that there is to see.
    """
    folds = not (style.full or all(frame.is_library for frame in stack.frames))
    runs = groupby(enumerate(stack.frames), lambda e: -1 if folds and e[1].is_library else e[0])
    for _, run in runs:
        numbers, frames = zip(*run, strict=True)
        # Rust calls a program's `main` and its threads' functions from there.
        if folds and numbers[0] and any(_RUST_START in (f.function or "") for f in frames):
            return
        yield numbers[0], frames


def run_text(frames: tuple[Frame, ...]) -> str:
    """Names the outermost function, which is the one that the user's code called."""
    named = next((frame for frame in reversed(frames) if frame.function), None)
    if named:
        return f"{function_name(named)}  [{counted(len(frames), 'library frame')}]"
    module = printable(os.path.basename(frames[-1].module or "??"))
    return f"[{counted(len(frames), 'library frame')} in {module}]"


def _excerpt_lines(frame: Frame, before: int) -> list[str]:
    width = len(str(frame.line))
    return [
        f"      {'=>' if number == frame.line else '  '} {number:>{width}} | {printable(text)}"
        for number, text in frame_excerpt(frame, before)
    ]


def stack_lines(stack: Stack | None, context: int | None = 0) -> list[str]:
    """A stack, with the user's source line and `context` lines before it, unless that is None."""
    if stack is None or not stack.frames:
        return ["    (no stack was kept)"]
    own = [frame for frame in stack.frames if frame.line and not frame.is_library]
    shown = next((frame for frame in own if not frame.wrapper), own[0] if own else None)
    lines = []
    for number, frames in folded(stack):
        if len(frames) > 1:
            lines.append(f"    #{number}-{number + len(frames) - 1} {run_text(frames)}")
            continue
        lines.append(f"    #{number} {frame_text(frames[0])}")
        if context is not None and frames[0] is shown:
            lines += _excerpt_lines(frames[0], context)
            context = None
    return lines
