"""Makes adidbg importable in a debugger's Python, which is not the one that it was installed for.

Loaders run this file by its path, so it imports nothing of adidbg's. It exposes a few packages and
never a whole site-packages, whose other contents may be built for another version of Python.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec

TYPE_CHECKING = False
if TYPE_CHECKING:  # `adidbg gdb` starts sooner without it
    from pathlib import Path

DEPENDENCIES = ("iced_x86", "jinja2", "markupsafe")


def _prefixes(package: Path) -> Iterator[Path]:
    import shutil
    from pathlib import Path

    if package.parent.name in ("site-packages", "dist-packages"):
        yield package.parents[3]
        return
    # An editable install leaves no trace in the checkout of the environment that has it.
    yield package.parent / ".venv"
    if "VIRTUAL_ENV" in os.environ:
        yield Path(os.environ["VIRTUAL_ENV"])
    if command := shutil.which("adidbg"):
        yield Path(command).resolve().parent.parent


def interpreter(package: Path) -> str | None:
    """The Python that adidbg was installed for, which runs its work outside the debugger."""
    import shutil

    for prefix in _prefixes(package):
        if (prefix / "pyvenv.cfg").is_file():
            return str(prefix / "bin" / "python")
    version = package.parent.parent.name  # as in ~/.local/lib/python3.11/site-packages
    name = version if version.startswith("python") else "python3"
    directories = [str(prefix / "bin") for prefix in _prefixes(package)]
    return shutil.which(name, path=os.pathsep.join([*directories, *os.get_exec_path()]))


class _ImportFinder:
    def __init__(self, package: Path, directories: Sequence[str]) -> None:
        self._package = package
        self._directories = directories

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name != "adidbg" and name not in DEPENDENCIES:
            return None
        directories: list[Path | str] = [self._package.parent, *self._directories]
        for prefix in _prefixes(self._package):
            directories += prefix.glob("lib/python3*/site-packages")
        return PathFinder.find_spec(name, [str(directory) for directory in directories])


def own_directories() -> list[str]:
    """Where the Python that adidbg was installed for finds its dependencies, for `expose`."""
    specs = filter(None, map(find_spec, DEPENDENCIES))
    packages = (directory for spec in specs for directory in spec.submodule_search_locations or ())
    return list(dict.fromkeys(map(os.path.dirname, packages)))


def gdb_command() -> str:
    """The command that has gdb import this very adidbg, and these very dependencies."""
    here = os.path.realpath(__file__)
    package = f"__import__('pathlib').Path({os.path.dirname(here)!a})"
    run = f"__import__('runpy').run_path({here!a})"
    return f"python {run}['expose']({package}, {own_directories()!a}); import adidbg"


def expose(package: Path, directories: Sequence[str] = ()) -> None:
    """Without `directories`, the dependencies are looked for where they are likely to be."""
    if "adidbg" not in sys.modules:
        sys.meta_path.insert(0, _ImportFinder(package, directories))
