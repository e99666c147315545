"""Reads and writes a process's memory: through lldb, or /proc where that is much faster."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress

import lldb

from adidbg import arch
from adidbg.errors import MissingMemory
from adidbg.hosts import messages
from adidbg.hosts.lldb.breakpoints import locations
from adidbg.hosts.lldb.console import refusal
from adidbg.target import MIN_PAGE, MemoryRegion, read_process

_HAS_EVALUATED = re.compile(r'"expressionEvaluation":\s*\{[^}]*"successes":\s*[1-9]')


def is_local(process: lldb.SBProcess) -> bool:
    platform = process.GetTarget().GetPlatform().GetName()
    return bool(process.GetPluginName() == "gdb-remote" and platform == "host")


def pid_of(process: lldb.SBProcess) -> int:
    """lldb 14 goes on giving the parent's when it has followed a fork to the child."""
    pid: int = process.GetProcessID()
    tid = process.GetThreadAtIndex(0).GetThreadID()
    if tid != pid and is_local(process):
        with suppress(OSError), open(f"/proc/{tid}/status", "rb") as file:
            return next(int(line.split()[1]) for line in file if line.startswith(b"Tgid:"))
    return pid


def is_killed(process: lldb.SBProcess) -> bool:
    """lldb 14 goes on calling a followed child stopped for a while after `process kill`."""
    thread = process.GetThreadAtIndex(0).GetThreadID()
    is_child = thread != process.GetProcessID() and is_local(process)
    return is_child and not os.path.exists(f"/proc/{thread}")


class LldbMemory:
    def __init__(self, process: lldb.SBProcess) -> None:
        self.process = process
        self.target = process.GetTarget()
        self._path = f"/proc/{pid_of(process)}/mem" if is_local(process) else None

    def index_of_hit(self, thread: lldb.SBThread) -> int:
        """A breakpoint outlasts a fork that lldb follows, and the memory is then the child's."""
        if self._path:
            self._path = f"/proc/{pid_of(self.process)}/mem"
        return int(thread.GetIndexID())

    def read(self, address: int, size: int) -> bytes:
        """As the program has it: without the bytes of breakpoints."""
        data = self._raw(address, size) if size else b""
        if data is not None and not (arch.BREAKPOINT in data and self._is_code(address)):
            return data
        if 0 <= address < address + size <= arch.WORD_MASK + 1:
            data = self.process.ReadMemory(address, size, lldb.SBError())
        if data is None or len(data) != size:
            raise messages.no_memory(address, size)
        return data

    def write(self, address: int, data: bytes) -> None:
        """lldb would write over its breakpoints, and later put back what had been under them."""
        span = range(address, address + len(data))
        every = locations(self.target, ours=True) if self._is_code(address) else ()
        covered = [each for each in every if each.GetLoadAddress() in span]
        for location in covered:
            location.SetEnabled(False)
        error = lldb.SBError()
        try:
            self.process.WriteMemory(address, self._keeping_internal(address, data), error)
        finally:
            for location in covered:
                location.SetEnabled(True)
        if error.Fail():
            raise refusal(error.GetCString())

    def regions(self) -> Sequence[MemoryRegion]:
        """Without lldb's own page, where a pointer that was printed would seem to be held."""
        found, own = [], self._results_page()
        regions, info = self.process.GetMemoryRegions(), lldb.SBMemoryRegionInfo()
        for index in range(regions.GetSize()):
            if regions.GetMemoryRegionAtIndex(index, info) and info.IsReadable():
                name = info.GetName() or ""
                path = name if name.startswith("/") else ""
                start, end = info.GetRegionBase(), info.GetRegionEnd()
                around = [(start, own), (own + MIN_PAGE, end)] if start <= own < end else None
                for low, high in around or [(start, end)]:
                    found += [MemoryRegion(low, high, info.IsWritable(), path)] * (low < high)
        return sorted(found)

    def _results_page(self) -> int:
        """Where lldb has the process keep the values of expressions; -1 if there have been none.

        It serves any small allocation from that page, and would map one if it had none yet.
        """
        statistics = lldb.SBStream()
        self.target.GetStatistics().GetAsJSON(statistics)
        if not _HAS_EVALUATED.search(statistics.GetData() or ""):
            return -1
        error = lldb.SBError()
        permissions = lldb.ePermissionsReadable | lldb.ePermissionsWritable
        address: int = self.process.AllocateMemory(arch.WORD_SIZE, permissions, error)
        if error.Fail():
            return -1
        self.process.DeallocateMemory(address)
        return address & -MIN_PAGE

    def _keeping_internal(self, address: int, data: bytes) -> bytes:
        """lldb's own breakpoints cannot be listed, but they show in the raw memory."""
        raw = self._raw(address, len(data))
        if raw is None or arch.BREAKPOINT not in raw or not self._is_code(address):
            return data
        masked, kept, at = self.read(address, len(data)), bytearray(data), -1
        while (at := raw.find(arch.BREAKPOINT, at + 1)) >= 0:
            if masked[at] == data[at]:
                kept[at] = raw[at]
        return bytes(kept)

    def _is_code(self, address: int) -> bool:
        section = self.target.ResolveLoadAddress(address).GetSection()
        return bool(section and section.GetPermissions() & lldb.ePermissionsExecutable)

    def _raw(self, address: int, size: int) -> bytes | None:
        if self._path is None:
            return None
        try:
            # Opened each time, since a descriptor goes on showing the image from before an exec.
            with open(self._path, "rb", buffering=0) as file:
                return read_process(file.fileno(), address, size)
        except (OSError, MissingMemory):
            return None
