"""Cores in lldb. adidbg reads the file itself, so its answers are right even if lldb's are not."""

import glob
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import lldb

from adidbg.cores.core import Core
from adidbg.cores.host import CoreHost, FromCoreFile
from adidbg.elf.headers import ET_CORE
from adidbg.elf.probe import probe_path
from adidbg.errors import AdidbgError
from adidbg.hosts.lldb.console import debugger
from adidbg.hosts.lldb.host import LldbHost
from adidbg.process import procfs


def has_core(process: lldb.SBProcess) -> bool:
    return bool(process.GetPluginName() == "elf-core")


def _open_cores() -> Iterator[str]:
    """Before version 17 lldb does not say which file it has loaded, but it keeps that mapped."""
    mapped = dict.fromkeys(each.path for each in procfs.mappings(os.getpid()))
    for path in (*mapped, *glob.glob("/proc/self/fd/*")):
        if (found := probe_path(path)) and found.type == ET_CORE:
            yield path


def debug_dirs() -> list[str]:
    name = debugger.GetInstanceName()
    lines = lldb.SBDebugger.GetInternalVariableValue("target.debug-file-search-paths", name)
    return [line.partition("]: ")[2] for line in lines]


class LldbCoreHost(FromCoreFile, LldbHost):
    @cached_property
    def file(self) -> CoreHost:
        threads = {thread.GetThreadID() for thread in self.process}
        for path in _open_cores():
            if {thread.tid for thread in Core(path).threads} == threads:
                with suppress(AdidbgError):  # the program may be the wrong one
                    return CoreHost(Core(path, self.target.GetExecutable().fullpath), debug_dirs())
                return CoreHost(Core(path), debug_dirs())
        raise AdidbgError("lldb does not name its core", "open it with `adidbg lldb --core`")
