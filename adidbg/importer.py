"""Imports adidbg's own modules from their bytecode, with half the work of Python's search.

A short run imports sixty. Whatever is not a current `.pyc` beside its source is left to Python.
"""

import _imp
import marshal
import os
import sys

# importlib gives the same objects, but importing it would take what this saves.
from _frozen_importlib import ModuleSpec
from _frozen_importlib_external import MAGIC_NUMBER, SourceFileLoader

from adidbg.lean import TYPE_CHECKING

if TYPE_CHECKING:
    from types import CodeType, ModuleType

_ROOT = __file__.rsplit("/", 2)[0]
_HEADER_SIZE = 16


class _Loader(SourceFileLoader):
    code: "CodeType"

    def exec_module(self, module: "ModuleType") -> None:
        exec(self.code, vars(module))


def _bytecode(source: str, cached: str) -> "CodeType | None":
    """Raises OSError if either file is missing."""
    file = os.open(cached, os.O_RDONLY)
    try:
        data = os.read(file, os.fstat(file).st_size)
    finally:
        os.close(file)
    status = os.stat(source)
    stamp = (int(status.st_mtime) & 0xFFFF_FFFF) << 32 | status.st_size << 64
    if data[:_HEADER_SIZE] != MAGIC_NUMBER + stamp.to_bytes(12, "little"):
        return None
    code: CodeType = marshal.loads(data[_HEADER_SIZE:])
    _imp._fix_co_filename(code, source)  # type: ignore[attr-defined]
    return code


class _Finder:
    @staticmethod
    def find_spec(name: str, path: object, target: object = None) -> ModuleSpec | None:
        if not name.startswith("adidbg."):
            return None
        package = f"{_ROOT}/{name.replace('.', '/')}"
        parent, _, last = package.rpartition("/")
        for directory, stem in (parent, last), (package, "__init__"):
            source = f"{directory}/{stem}.py"
            cached = f"{directory}/__pycache__/{stem}.{sys.implementation.cache_tag}.pyc"
            try:
                code = _bytecode(source, cached)
            except (OSError, EOFError, ValueError):
                continue
            if code is None:
                return None
            loader = _Loader(name, source)
            loader.code = code
            spec = ModuleSpec(name, loader, origin=source)
            spec.has_location, spec.cached = True, cached
            spec.submodule_search_locations = [package] if directory == package else None
            return spec
        return None


def install() -> None:
    if not sys.flags.optimize and not sys.pycache_prefix and _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
