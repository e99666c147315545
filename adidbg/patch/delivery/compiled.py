"""Loads the patcher's busiest modules from a library that mypyc has compiled them into.

`scripts/compile_patcher.py` builds it. Its name has the version of the sources and Python's ABI,
so it is never used in place of sources that have been edited since.
"""

import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, ExtensionFileLoader, ModuleSpec

from adidbg.patch.delivery.cache import patcher_version
from adidbg.paths import IS_ARM_HOST, PACKAGE

VARIABLE = "ADIDBG_COMPILED"
GROUP = "adidbg_patcher"  # mypyc's name for the modules together
_MODULES = {
    "arch.x86_64": "access checks decode encode mark_checks",
    "elf": "lines",
    "elf.dwarf": "encoding line_program",
    "elf.eh_frame": "rules tables",
    "patch": "body coalesce context displace entry_points function_copy generate islands link"
    " liveness marks patcher piece reachability red_zone scan sites static_addresses stubs survey"
    " text trampolines undo write",
    "patch.lazy": "log look_ahead module reached start",
}
MODULES = [
    f"adidbg.{package}.{name}" for package, names in _MODULES.items() for name in names.split()
]


def is_wanted() -> bool:
    return os.environ.get(VARIABLE) != "0" and not IS_ARM_HOST


def library_path() -> str:
    return f"{PACKAGE}/lib/patcher-{patcher_version()}{EXTENSION_SUFFIXES[0]}"


def obstacle() -> str | None:
    """Why the library is not to be loaded."""
    if not is_wanted():
        return "only x86-64's is compiled" if IS_ARM_HOST else f"{VARIABLE} is 0"
    if not os.path.isfile(library_path()):
        return "it has not been compiled from these sources for this Python"
    return None


class _Finder:
    def __init__(self, library: str) -> None:
        self._library = library
        self._names = {*MODULES, f"{GROUP}__mypyc"}

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name not in self._names:
            return None
        return ModuleSpec(name, ExtensionFileLoader(name, self._library), origin=self._library)


def load() -> str:
    """Call it before any of MODULES is imported. Returns a line that says which are in use."""
    why = obstacle()
    if why is None:
        finder = _Finder(library_path())
        sys.meta_path.insert(0, finder)
        try:
            return f"the patcher is compiled, in {__import__(f'{GROUP}__mypyc').__file__}"
        except ImportError as error:  # as on a noexec mount
            sys.meta_path.remove(finder)
            why = str(error)
    return f"the patcher is interpreted, since {why}"
