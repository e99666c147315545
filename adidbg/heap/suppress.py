"""Matches suppressions, which were written against Memcheck's stacks, with ours.

Memcheck's stacks have more frames: its own `free` or `memcpy` on top, the C library's start-up
code below, and its trampoline under a signal handler. A suppression may name those or leave them
out. They also have fewer, where Memcheck replaces a function that calls others.
"""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from adidbg.heap.suppression_file import (
    ANY_FRAMES,
    ANY_NAME,
    Pattern,
    Suppression,
    read_suppressions,
)
from adidbg.model import CLIENT_CHECK, Access, Frame, HeapError, Leak, Stack, Use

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
_TRAMPOLINE = ("???", "restore_rt")
_REPLACED = re.compile(r"(str|stp|w?mem|wc[sp]|rawmem)\w+|r?index|bcopy|bcmp|(explicit_)?bzero")
# Those that Memcheck knows by another name.
_SYSTEM_CALLS = {"newfstatat": "fstatat", "accept4": "accept", "prlimit64": "rlimit64"}
_COPY_SUFFIX = re.compile(r"(\.(cold|part|isra|constprop|lto_priv|llvm|\d+))+$")
_LIBC_AFFIXES = re.compile(
    r"^_*(GI_+)?(libc_(?!start)|new_)?|(?<=IO_)new_|_(chk|generic|syscall|(sse|ssse|avx|evex)\w*)$"
)


class _FrameNames(NamedTuple):
    """A frame, under each name that Memcheck might have given it."""

    functions: tuple[str, ...]
    objects: tuple[str, ...]
    in_libc: bool
    file: str = "???"
    line: int | None = None
    optional: bool = False


def _undecorated(name: str) -> str:
    """glibc has several names for a function, and its debug symbols show different ones."""
    return _LIBC_AFFIXES.sub("", name)


def _bare_name(function: str) -> str:
    """`push_back` for `std::vector<int>::push_back(int)`, as Memcheck names inlined calls."""
    depth, start = 0, 0
    function = function.replace("(anonymous namespace)::", "")
    for at, character in enumerate(function):
        if character == "(" and not depth:
            return function[start:at] + "()" * function.endswith("operator", 0, at)
        depth += (character == "<") - (character == ">")
        if character in ": " and not depth:
            start = at + 1
    return function[start:]


def _is_libc(path: str) -> bool:
    return os.path.basename(path).startswith(("libc.so", "libc-", "libpthread"))


def _place(frame: Frame) -> _FrameNames:
    module = frame.module or "???"
    names = [name for name in (frame.symbol, frame.function) if name] or ["???"]
    if frame.inlined:
        bare = _bare_name(frame.function or "")
        # Whether template arguments are part of the name depends on the entry that is read.
        names += [bare, bare.partition("<")[0] + "<>", "UnknownInlinedFun"]
    in_libc = _is_libc(module)
    # /lib is a link to /usr/lib on some systems only.
    objects = (module, module.removeprefix("/usr"))
    return _FrameNames(tuple(names), objects, in_libc, frame.file or "???", frame.line)


def _places(stack: Stack) -> Iterator[_FrameNames]:
    for at, frame in enumerate(stack.frames):
        if frame.interrupted:
            yield _FrameNames(_TRAMPOLINE, (), True, optional=True)
        place = _place(frame)
        outer = next((each for each in stack.frames[at:] if not each.inlined), frame)
        # Memcheck misses some calls inlined in the C library, and all those inlined in a lambda.
        unseen = frame.inlined and (place.in_libc or (outer.symbol or "").startswith("_ZZ"))
        yield place._replace(optional=unseen)


def _top(names: tuple[str, ...]) -> _FrameNames:
    return _FrameNames(names, _REPLACEMENTS, True)


def _views(
    places: Sequence[_FrameNames], routines: tuple[str, ...], system_call: str | None
) -> Iterator[tuple[Sequence[_FrameNames], tuple[str, ...]]]:
    """Each way that Memcheck may see a stack, with the names of a top frame that may be absent."""
    yield places, routines
    if system_call and places and not places[0].in_libc:  # the vDSO's are checked at their entry
        yield (_top((system_call,)), *places), ()
    for at, place in enumerate(takewhile(lambda place: place.in_libc, places)):
        if replaced := tuple(filter(_REPLACED.fullmatch, map(_undecorated, place.functions))):
            yield (_top(replaced), *places[at + 1 :]), ()
            yield (_top(replaced), *places[at:]), ()


def _fits(glob: str, names: Iterable[str]) -> bool:
    if "*" not in glob and "?" not in glob:
        return glob in names
    return any(fnmatchcase(name, glob.replace("[", "[[]")) for name in names)


@lru_cache(maxsize=1 << 14)
def _function_glob(glob: str) -> str:
    return _COPY_SUFFIX.sub("", glob.partition("@")[0][:4096])


def _names_libc(pattern: Pattern) -> bool:
    return pattern.field == "obj" and _is_libc(pattern.glob.replace("libc*", "libc.so"))


def _names_one_of(pattern: Pattern, functions: Sequence[str]) -> bool:
    return pattern.field == "fun" and _undecorated(_function_glob(pattern.glob)) in functions


def _names_place(pattern: Pattern, place: _FrameNames) -> bool:
    if pattern.field == "obj":
        return _fits(pattern.glob, place.objects) if place.objects else _names_libc(pattern)
    if pattern.field == ANY_NAME:
        return _fits(pattern.glob, (*place.functions, *place.objects, place.file))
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
    # A constructor, an exit handler or a stripped `main` is above the start-up code too.
    below = _BELOW_MAIN if in_main else _BELOW_MAIN + _BELOW_THREAD
    ended = False  # the last pattern named start-up code, below which Memcheck may find junk
    reached = {0}  # how many frames the patterns so far may have used
    if routines:
        top = _top(routines)
        if patterns[0].field == ANY_FRAMES or _names_place(patterns[0], top):
            places = (top, *places)
    for before, pattern in zip((patterns[0], *patterns), patterns, strict=False):
        if pattern.field == ANY_FRAMES:
            reached = set(range(min(reached), len(places) + 1))
            continue
        for at, place in enumerate(places):
            if place.optional and at in reached:
                reached.add(at + 1)
        # Stripped start-up code has no name, but `...` and `obj:*libc*` must not match every stack.
        unnamed = _names_libc(pattern) and not in_main and before.field != ANY_FRAMES
        is_below = unnamed or _names_one_of(pattern, below) or (ended and pattern.field == "obj")
        ended = is_below and len(places) in reached
        reached = {
            at + 1 for at in reached if at < len(places) and _names_place(pattern, places[at])
        }
        if ended:
            reached.add(len(places))
        if not reached:
            return False
    return True


def _routines(access: Access) -> tuple[str, ...]:
    if access.routine is None or access.routine == CLIENT_CHECK or access.system_call:
        return ()
    return _VARIANTS.get(access.routine, (access.routine,))


def _use_kinds(error: HeapError) -> tuple[str, ...]:
    """Memcheck's names for a UMR outside a system call, the usual one first."""
    use = error.unwritten and error.unwritten.use
    if use is Use.BRANCH:
        return "Cond", "Value0"
    # Its own string functions may do either with a byte or an argument.
    return ("Value8",) if use in (Use.ADDRESS, Use.JUMP) else ("Cond", "Value0", "Value8")


def _is_of_kind(suppression: Suppression, error: HeapError) -> bool:
    access = error.access
    if error.unwritten and not access.system_call and access.routine != CLIENT_CHECK:
        return suppression.kind in _use_kinds(error)
    if access.is_release:
        return suppression.kind == "Free"
    if access.routine == CLIENT_CHECK:
        return suppression.kind == "User"
    if access.source is not None:
        return suppression.kind == "Overlap"
    if access.system_call:
        names = {access.routine, _SYSTEM_CALLS.get(access.routine or "")}
        return suppression.kind == "Param" and not names.isdisjoint(suppression.details)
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

    def cover_negative_size(self, stack: Stack) -> bool:
        places = tuple(map(_place, stack.frames))
        entries = (entry for entry in self._entries if entry.kind == "FishyValue")
        return any(_matches(entry.frames, places, _ALLOCATORS) for entry in entries)

    def cover(self, error: HeapError | Leak) -> bool:
        return self.match(error) is not None

    def match(self, error: HeapError | Leak) -> Suppression | None:
        system_call = None
        if isinstance(error, Leak):
            kind = error.memcheck_kind
            entries = [e for e in self._entries if e.kind == "Leak" and kind in e.details]
            stack, routines = error.allocated or Stack(()), _ALLOCATORS
        else:
            entries = [e for e in self._entries if _is_of_kind(e, error)]
            stack, routines = error.stack, _routines(error.access)
            system_call = error.access.routine if error.access.system_call else None
        views = list(_views(tuple(_places(stack)), routines, system_call))
        return next((e for e in entries if any(_matches(e.frames, *v) for v in views)), None)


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
        kind = ["Memcheck:Leak", f"match-leak-kinds: {error.memcheck_kind}"]
        return _entry("MLK", kind, error.allocated or Stack(()), ("*",))
    access = error.access
    if access.is_release:
        kind = ["Memcheck:Free"]
    elif access.source is not None:
        kind = ["Memcheck:Overlap"]
    elif access.routine == CLIENT_CHECK:
        kind = ["Memcheck:User"]
    elif access.system_call:
        kind = ["Memcheck:Param", f"{_literal(access.routine or '')}(buf)"]
    elif error.unwritten:
        kind = [f"Memcheck:{_use_kinds(error)[0]}"]
    else:
        whole = access.routine is None and access.size in _ADDR_SIZES
        kind = [f"Memcheck:Addr{access.size if whole else 1}"]
    return _entry(error.kind.name, kind, error.stack, _routines(access))
