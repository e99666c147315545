"""Fetches debug files and sources from the servers in DEBUGINFOD_URLS, if the user has set that.

elfutils' client does the work, so its cache and its variables are gdb's too.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from adidbg.elf.sections import Sections
from adidbg.progress import show_progress
from adidbg.verbose import verbose

VARIABLE = "DEBUGINFOD_URLS"
LIBRARY = "libdebuginfod.so.1"
_TIMEOUT = "DEBUGINFOD_TIMEOUT"
# The client would wait 90 seconds three times over, and here a program is waiting.
_DEFAULTS = {_TIMEOUT: "15", "DEBUGINFOD_RETRY_LIMIT": "0"}


class _Permission:
    """An option withdraws it for adidbg alone, where unsetting VARIABLE would reach the program."""

    given = True
    timed_out = False  # each further file would take as long


permission = _Permission()


def is_wanted() -> bool:
    return permission.given and bool(os.environ.get(VARIABLE, "").strip())


def notes() -> list[str]:
    """For a report that has stacks."""
    if is_wanted() and not library():
        return [f"{VARIABLE} is set, but nothing was fetched; install {LIBRARY}, of elfutils"]
    if permission.timed_out:
        cause = f"a server in {VARIABLE} did not answer in time, so frames may lack their names"
        return [f"{cause}; set {_TIMEOUT} to more seconds, or unset {VARIABLE}"]
    return []


@cache
def library() -> Any:
    """None if it is not installed."""
    try:
        import ctypes

        return ctypes.CDLL(LIBRARY)
    except (ImportError, OSError):
        return None


@contextmanager
def _short_timeout() -> Iterator[None]:
    """The client takes these only from the environment, which a debugger passes on."""
    unset = _DEFAULTS.keys() - os.environ.keys()
    for name in unset:
        os.putenv(name, _DEFAULTS[name])
    try:
        yield
    finally:
        for name in unset:
            os.unsetenv(name)


@cache
def _find(kind: str, build_id: bytes | None, *names: bytes) -> str | None:
    """The path of the file in the client's cache."""
    if not build_id or not library() or permission.timed_out:
        return None
    import ctypes

    library().debuginfod_begin.restype = ctypes.c_void_p
    client, path = ctypes.c_void_p(library().debuginfod_begin()), ctypes.c_char_p()
    if not client:
        return None
    find = library()[f"debuginfod_find_{kind}"]
    show_progress(f"asking {VARIABLE} for the {kind} of {build_id.hex()[:12]}")
    with _short_timeout():
        file = find(client, build_id, len(build_id), *names, ctypes.byref(path))
    permission.timed_out = file == -errno.ETIME
    show_progress("")
    library().debuginfod_end(client)
    found = os.fsdecode(path.value) if file >= 0 and path.value else None
    verbose.say(f"debuginfod: {kind} of {build_id.hex()}: {found or os.strerror(-file)}")
    if file >= 0:
        os.close(file)
        ctypes.CDLL(None).free(path)
    return found


def fetch_debug_file(build_id: bytes | None) -> Sections | None:
    path = _find("debuginfo", build_id) if is_wanted() else None
    found = Sections(path) if path else None
    return found if found and found.build_id == build_id else None


def fetch_source(build_id: bytes | None, path: str) -> str | None:
    wanted = is_wanted() and os.path.isabs(path) and "\0" not in path
    return _find("source", build_id, os.fsencode(path)) if wanted else None
