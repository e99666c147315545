"""Cores in gdb, which shows zeros for memory that a core lacks, so adidbg reads the file itself."""

import os
import re
from contextlib import suppress
from functools import cached_property

import gdb

from adidbg.cores.core import Core
from adidbg.cores.host import CoreHost, FromCoreFile
from adidbg.errors import AdidbgError
from adidbg.hosts.gdb.host import GdbHost, debug_dirs

_CORE_FILE = re.compile(r"^Local core dump file:\s+`(.*?)',\s+file type", re.MULTILINE | re.DOTALL)


class GdbCoreHost(FromCoreFile, GdbHost):
    @cached_property
    def file(self) -> CoreHost:
        match = _CORE_FILE.search(gdb.execute("info target", to_string=True))
        if match is None:
            raise AdidbgError("gdb does not name its core", "open it with `adidbg core`")
        root = str(gdb.parameter("sysroot") or "")
        sysroot = root if os.path.isdir(root) else None
        with suppress(AdidbgError):  # gdb has already warned of a wrong program
            return CoreHost(Core(match[1], self.inferior.progspace.filename, sysroot), debug_dirs())
        return CoreHost(Core(match[1], None, sysroot), debug_dirs())
