"""A module with its debug information, each part of which is read on first use."""

from collections.abc import Sequence
from functools import cached_property

from adidbg.elf.debugfile import debug_sections
from adidbg.elf.debuginfod import fetch_debug_file
from adidbg.elf.dwarf.functions import Functions
from adidbg.elf.dwarf.index import UnitIndex
from adidbg.elf.sections import Sections
from adidbg.elf.symbols import Symbols


class DebugModule:
    """The base of the readers that name a module's code and its data."""

    def __init__(self, path: str, debug_dirs: Sequence[str] = ()) -> None:
        self._sections = Sections(path)
        self._debug_dirs = debug_dirs
        self._functions = Functions()

    @cached_property
    def _debug(self) -> Sections:
        local = debug_sections(self._sections, self._debug_dirs)
        if ".debug_info" in local:
            return local
        return fetch_debug_file(self._sections.build_id) or local

    @cached_property
    def _symbols(self) -> Symbols:
        return Symbols(self._sections, self._debug)

    @cached_property
    def _units(self) -> UnitIndex:
        return UnitIndex(self._sections, self._debug, self._debug_dirs)
