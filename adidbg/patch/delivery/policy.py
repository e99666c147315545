"""Decides which files get no checks: those that the user names, and large system files."""

import os

from adidbg.elf.probe import probe_fd
from adidbg.lean import Sequence

CODE_BUDGET = 8_000_000
_SYSTEM_FOLDERS = ("/usr/", "/lib/", "/lib64/", "/bin/", "/sbin/")
_BYTES_PER_SITE = 32
SKIPPED_BY_USER = "--skip-module names it"


def is_named(path: str, globs: Sequence[str]) -> bool:
    """Whether a glob matches the file's name; one with a slash is matched against its path."""
    if not globs:
        return False
    from fnmatch import fnmatchcase

    return any(fnmatchcase(path if "/" in glob else os.path.basename(path), glob) for glob in globs)


def is_skipped_module(path: str, globs: Sequence[str]) -> bool:
    """Users know libz.so.1.2.13 by its links too, as libz.so.1 and libz.so."""
    while not is_named(path, globs):
        path, _, version = path.rpartition(".")
        if not (version.isdigit() and ".so" in path):
            return False
    return True


def is_system_file(path: str) -> bool:
    return path.startswith(_SYSTEM_FOLDERS)


def skip_reason(path: str, fd: int) -> str | None:
    """Why a file that the user has not asked for gets no whole patch. `path` is free of links."""
    found = probe_fd(fd) if is_system_file(path) else None
    if found is None or found.code_size <= CODE_BUDGET:
        return None
    import shlex

    return (
        f"it is a system file with {found.code_size / 1e6:.0f} MB of code, which is slow to patch;"
        f" to check it, run `adidbg prepare {shlex.quote(path)}` once"
    )


def estimate_sites(code_size: int) -> int:
    """Roughly how many access sites code has that was never decoded."""
    return max(1, code_size // _BYTES_PER_SITE)
