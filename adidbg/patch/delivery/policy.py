"""Matches files against the globs of --skip-module and --only."""

import os

from adidbg.lean import Sequence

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
