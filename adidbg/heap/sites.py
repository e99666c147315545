"""Marks the frames that only pass a call on, and matches stacks against a user's SITE."""

import os
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import pairwise, takewhile
from typing import TYPE_CHECKING

from adidbg.elf.short_names import bare_name, short_name
from adidbg.model import Frame, Stack

if TYPE_CHECKING:
    from adidbg.elf.wrappers import Wrappers

WrappersOf = Callable[[Frame], "Wrappers | None"]  # gives those of a frame's module


def matches(name: str | None, pattern: str) -> bool:
    return name is not None and (name == pattern or fnmatchcase(name, pattern))


def _is_named(frame: Frame, pattern: str) -> bool:
    name = frame.function
    names = (name, name.partition("(")[0], bare_name(name), short_name(name)) if name else ()
    return any(matches(each, pattern) for each in (*names, frame.symbol))


def _is_at(frame: Frame, pattern: str) -> bool:
    places = [frame.file, f"{frame.file}:{frame.line}"] if frame.file else [frame.module]
    return _is_named(frame, pattern) or any(
        matches(place, pattern) or matches(place, f"*{os.sep}{pattern}") for place in places
    )


def is_from(stack: Stack | None, pattern: str) -> bool:
    """Whether SITE names the stack's site, a wrapper, or the wrappers' caller."""
    if stack is None:
        return False
    inner = takewhile(lambda frame: frame.wrapper or frame.is_system, stack.frames)
    wrappers = (frame for frame in inner if not frame.is_system)
    frames = (stack.site, *wrappers, stack.caller, stack.origin)
    return any(_is_at(frame, pattern) for frame in frames if frame)


def _is_destructor(frame: Frame) -> bool:
    return "::~" in (frame.function or "") and "::~" in bare_name(frame.function or "")


def with_member_destructors(frames: Sequence[Frame]) -> list[Frame]:
    """A destructor's calls to its members' and bases' are on no line that the user wrote."""
    marked = list(frames[:1])
    for inner, frame in pairwise(frames):
        deletes = inner.wrapper if inner.inlined else inner.is_deleting_destructor
        implicit = _is_destructor(frame) and _is_destructor(inner) and not deletes
        marked.append(frame._replace(wrapper=True) if implicit else frame)
    return marked


def with_named_wrappers(stack: Stack, patterns: Sequence[str]) -> Stack:
    """What a function of --alloc-fn has called is a part of the allocator too."""
    frames, found = list(stack.frames), False
    for index, frame in enumerate(frames if patterns else ()):
        if any(_is_named(frame, pattern) for pattern in patterns):
            found = True
            frames[: index + 1] = (each._replace(wrapper=True) for each in frames[: index + 1])
        elif found and not (frame.wrapper or frame.is_system):
            break
    return stack._replace(frames=tuple(frames))


def _result_is_wanted(calls: Sequence[Frame], wrappers_of: WrappersOf) -> bool:
    """Whether the first function has a result. One with none may leave a pointer in its place."""
    for index, frame in enumerate(calls):
        code = wrappers_of(frame)
        if code is None or frame.offset is None:
            break
        if index and (used := code.uses_result(frame.offset)) is not None:
            return used
        if code.returns_pointer(frame.offset):
            return True
    return False


def _by_return_address(stack: Stack) -> Iterator[list[Frame]]:
    """The inlined calls at each, and then their function."""
    here: list[Frame] = []
    for frame in stack.frames:
        here.append(frame)
        if not frame.inlined:
            yield here
            here = []


def with_found_wrappers(stack: Stack, wrappers_of: WrappersOf) -> Stack:
    """For the stack of a call to the allocator. It goes on from the wrappers that are marked."""
    functions = [frame for frame in stack.frames if not frame.inlined]
    frames: list[Frame] = []
    inner: int | None = None
    for number, here in enumerate(_by_return_address(stack)):
        code, address = wrappers_of(here[-1]), here[-1].offset
        if code is None or address is None:
            break
        sizes = code.sizes_of_call(address, inner)
        for depth, frame in enumerate(here):
            if frame.inlined:
                wraps = frame.is_system or code.is_inlined_wrapper(address, depth, sizes)
            else:
                inner = code.own_sizes(address, sizes)
                wraps = bool(inner) and _result_is_wanted(functions[number:], wrappers_of)
            # A member's destructor that ends in a jump to `delete` leaves no frame.
            wraps = wraps or (
                not depth and _is_destructor(frame) and code.calls_destructor(address)
            )
            if not (wraps or frame.wrapper):
                return stack._replace(frames=(*frames, *stack.frames[len(frames) :]))
            frames.append(frame if frame.is_system else frame._replace(wrapper=True))
        inner = inner or None
    return stack._replace(frames=(*frames, *stack.frames[len(frames) :]))
