"""Matches suppressions, which were written against Memcheck's stacks, with ours.

Memcheck's stacks have more frames at both ends: its own `free` or `memcpy` on top, and the C
library's start-up code below. A suppression may name those frames or leave them out.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from adidbg.heap.suppression_file import ANY_FRAMES, Pattern, Suppression, read_suppressions
from adidbg.model import Access, Frame, HeapError, Leak, Stack

_ADDR_SIZES = (1, 2, 4, 8, 16, 32)
_REPLACEMENTS = (
    "/usr/libexec/valgrind/vgpreload_memcheck-amd64-linux.so",
    "/usr/lib/x86_64-linux-gnu/valgrind/vgpreload_memcheck-amd64-linux.so",
)
_DELETE_FORMS = ("", "m", "St11align_val_t", "mSt11align_val_t", "RKSt9nothrow_t")
# The names that one of our interceptors stands for, the usual one first.
_VARIANTS = {
    "delete": tuple(f"_ZdlPv{form}" for form in _DELETE_FORMS),
    "delete[]": tuple(f"_ZdaPv{form}" for form in _DELETE_FORMS),
    "memcpy": ("memcpy", "memmove", "mempcpy"),
    "memcmp": ("memcmp", "bcmp", "memcmpeq"),
    "strchr": ("strchr", "index", "strchrnul"),
    "strrchr": ("strrchr", "rindex"),
    "strcpy": ("strcpy", "stpcpy"),
    "strncpy": ("strncpy", "stpncpy"),
    "strcspn": ("strcspn", "strpbrk"),
}
# A leak does not say which of these made its blocks.
_ALLOCATORS: tuple[str, ...] = (
    *("malloc", "calloc", "realloc", "memalign", "posix_memalign", "aligned_alloc", "valloc"),
    *(
        f"_Zn{array}m{aligned}{nothrow}"
        for array in "wa"
        for aligned in ("", "St11align_val_t")
        for nothrow in ("", "RKSt9nothrow_t")
    ),
)
_BELOW_MAIN = ("(below main)", "libc_start_call_main", "libc_start_main", "start")
_BELOW_THREAD = ("start_thread", "clone", "clone3")
_COPY_SUFFIX = re.compile(r"(\.(cold|part|isra|constprop|lto_priv|llvm|\d+))+$")
_LIBC_AFFIXES = re.compile(r"^_*(GI_+)?(libc_(?!start))?|(_chk|_(sse|ssse|avx|evex)\w*)$")


class _FrameNames(NamedTuple):
    """A frame, under each name that Memcheck might have given it."""

    functions: tuple[str, ...]
    objects: tuple[str, ...]
    in_libc: bool
    file: str = "???"
    line: int | None = None


def _undecorated(name: str) -> str:
    """glibc has several names for a function, and its debug symbols show different ones."""
    return _LIBC_AFFIXES.sub("", name)


def _bare_name(function: str) -> str:
    """`push_back` for `std::vector<int>::push_back(int)`, as Memcheck names inlined calls."""
    depth, start = 0, 0
    function = function.replace("(anonymous namespace)::", "")
    for at, character in enumerate(function):
        if character == "(" and not depth:
            return function[start:at]
        depth += (character == "<") - (character == ">")
        if character in ": " and not depth:
            start = at + 1
    return function[start:]


def _place(frame: Frame) -> _FrameNames:
    module = frame.module or "???"
    names = [name for name in (frame.symbol, frame.function) if name] or ["???"]
    if frame.inlined:
        names += [_bare_name(frame.function or ""), "UnknownInlinedFun"]
    in_libc = os.path.basename(module).startswith(("libc.so", "libc-", "libpthread"))
    # /lib is a link to /usr/lib on some systems only.
    objects = (module, module.removeprefix("/usr"))
    return _FrameNames(tuple(names), objects, in_libc, frame.file or "???", frame.line)


def _fits(glob: str, names: Iterable[str]) -> bool:
    if "*" not in glob and "?" not in glob:
        return glob in names
    return any(fnmatchcase(name, glob.replace("[", "[[]")) for name in names)


@lru_cache(maxsize=1 << 14)
def _function_glob(glob: str) -> str:
    return _COPY_SUFFIX.sub("", glob.partition("@")[0][:4096])


def _names_place(pattern: Pattern, place: _FrameNames) -> bool:
    if pattern.field == "obj":
        return _fits(pattern.glob, place.objects)
    if pattern.field == "src":
        file, _, line = pattern.glob.rpartition(":")
        if not (file and line.isdecimal()):
            file, line = pattern.glob, ""
        same_line = not line or line == str(place.line)
        return same_line and _fits(file, (os.path.basename(place.file), place.file))
    glob = _function_glob(pattern.glob)
    if _fits(glob, place.functions):
        return True
    # `__*` must not widen to `*`.
    exact = place.in_libc and "*" not in glob
    return exact and _undecorated(glob) in map(_undecorated, place.functions)


def _matches(
    patterns: Sequence[Pattern], places: Sequence[_FrameNames], routines: tuple[str, ...]
) -> bool:
    in_main = bool(places) and "main" in places[-1].functions
    # Only by name, or `obj:*libc*` would match a stack that has no such frame.
    below = _BELOW_MAIN if in_main else _BELOW_THREAD
    reached = {0}  # how many frames the patterns so far may have used
    if routines:
        top = _FrameNames(routines, _REPLACEMENTS, True)
        if patterns[0].field == ANY_FRAMES or _names_place(patterns[0], top):
            places = (top, *places)
    for pattern in patterns:
        if pattern.field == ANY_FRAMES:
            reached = set(range(min(reached), len(places) + 1))
            continue
        ended = len(places) in reached and pattern.field == "fun"
        reached = {
            at + 1 for at in reached if at < len(places) and _names_place(pattern, places[at])
        }
        if ended and _undecorated(_function_glob(pattern.glob)) in below:
            reached.add(len(places))
        if not reached:
            return False
    return True


def _routines(access: Access) -> tuple[str, ...]:
    if access.routine is None or access.system_call:
        return ()
    return _VARIANTS.get(access.routine, (access.routine,))


def _is_of_kind(suppression: Suppression, access: Access) -> bool:
    if access.is_release:
        return suppression.kind == "Free"
    if access.system_call:
        return suppression.kind == "Param" and access.routine in suppression.details
    if not suppression.kind.startswith("Addr"):
        return False
    # Memcheck sees a routine's range, or an odd-sized access, in pieces of its own choosing.
    whole = access.routine is None and access.size in _ADDR_SIZES
    return not whole or suppression.kind == f"Addr{access.size}"


class Suppressions:
    def __init__(self, entries: Iterable[Suppression]) -> None:
        self._entries = tuple(dict.fromkeys(entries))

    @classmethod
    def read(cls, paths: Iterable[str]) -> "Suppressions":
        return cls(entry for path in paths for entry in read_suppressions(path))

    def cover(self, error: HeapError | Leak) -> bool:
        if isinstance(error, Leak):
            kind = "definite" if error.direct else "indirect"
            entries = [e for e in self._entries if e.kind == "Leak" and kind in e.details]
            stack, routines = error.allocated or Stack(()), _ALLOCATORS
        else:
            entries = [e for e in self._entries if _is_of_kind(e, error.access)]
            stack, routines = error.stack, _routines(error.access)
        places = tuple(map(_place, stack.frames))
        return any(_matches(entry.frames, places, routines) for entry in entries)


def _literal(name: str) -> str:
    """A glob for a name. What would end the line, or start a comment, is left to a wildcard."""
    return "".join(c if c.isprintable() and c not in "#@" else "?" for c in name)


def _frame_lines(stack: Stack, routines: tuple[str, ...]) -> Iterator[str]:
    if routines:
        # The compiler chooses among the forms of delete.
        yield f"fun:{_literal(routines[0])}{'*' * routines[0].startswith('_Z')}"
    for frame in stack.frames:
        name = frame.symbol or frame.function
        if frame.inlined and frame.function:
            name = _bare_name(frame.function) or name
        yield f"fun:{_literal(name)}" if name else f"obj:{_literal(frame.module or '*')}"


def _entry(code: str, kind: list[str], stack: Stack, routines: tuple[str, ...]) -> list[str]:
    if stack.site is None:
        return ["# no suppression can name this error, because it has no stack"]
    name = f"{code} in {_literal(stack.site.function or '??')}"
    return ["{", *(f"   {line}" for line in (name, *kind, *_frame_lines(stack, routines))), "}"]


def suppression_for(error: HeapError | Leak) -> list[str]:
    """The lines of an entry that covers this error."""
    if isinstance(error, Leak):
        kind = ["Memcheck:Leak", f"match-leak-kinds: {'definite' if error.direct else 'indirect'}"]
        return _entry("MLK", kind, error.allocated or Stack(()), ("*",))
    access = error.access
    if access.is_release:
        kind = ["Memcheck:Free"]
    elif access.system_call:
        kind = ["Memcheck:Param", f"{_literal(access.routine or '')}(buf)"]
    else:
        whole = access.routine is None and access.size in _ADDR_SIZES
        kind = [f"Memcheck:Addr{access.size if whole else 1}"]
    return _entry(error.kind.name, kind, error.stack, _routines(access))
