"""Tells lldb of the code that it does not find by itself: the runtime and the stubs."""

import os
import tempfile
from collections.abc import Callable

import lldb

from adidbg.engines.inline import InlineEngine
from adidbg.engines.stub_frames import describe_stubs
from adidbg.heap.state import HeapState
from adidbg.hosts.lldb.breakpoints import reinsert
from adidbg.hosts.lldb.console import refusal
from adidbg.paths import runtime_library

# Describing all of a large library's stubs would take seconds, and a session meets few of them.
_PIECE = 1 << 14


class Images:
    def __init__(
        self, target: lldb.SBTarget, engine: InlineEngine, folder: Callable[[], str | None]
    ) -> None:
        self._target = target
        self._engine = engine
        self._folder = folder
        self._runtime: lldb.SBModule | None = None
        self._pieces: dict[range, tuple[object, lldb.SBModule]] = {}

    def add_runtime(self, heap: HeapState) -> None:
        """LD_AUDIT loads it into a namespace whose libraries lldb does not list."""
        self.add_runtime_at(heap.header.runtime_base)

    def add_runtime_at(self, base: int) -> None:
        if self._runtime is None and not self._target.ResolveLoadAddress(base).GetModule():
            self._runtime = self._load(runtime_library(), base)
            reinsert(self._target, self._runtime)

    def add_stubs(self, pc: int) -> bool:
        """Makes sure that lldb can unwind from `pc`. Says whether that was news to it."""
        module, folder = self._engine.module_of_stub(pc), self._folder()
        if module is None or folder is None:
            return False
        start = pc - (pc - module.stubs.start) % _PIECE
        piece = range(start, min(start + _PIECE, module.stubs.stop))
        if self._pieces.get(piece, (None,))[0] is module:
            return False
        # An unloaded library's stubs may have been here.
        for old in [each for each in self._pieces if each[0] <= piece[-1] and start <= each[-1]]:
            self._unload(self._pieces.pop(old)[1])
        path = os.path.join(tempfile.mkdtemp(dir=folder), "adidbg")
        with open(path, "wb") as file:
            file.write(describe_stubs(module, piece))
        self._pieces[piece] = (module, self._load(path, 0))
        return True

    def close(self) -> None:
        while self._pieces:
            self._unload(self._pieces.popitem()[1][1])
        if self._runtime:
            self._target.ClearModuleLoadAddress(self._runtime)

    def _load(self, path: str, bias: int) -> lldb.SBModule:
        module = self._target.AddModule(path, None, None)
        error = self._target.SetModuleLoadAddress(module, bias)
        if error.Fail():
            raise refusal(error.GetCString())
        return module

    def _unload(self, module: lldb.SBModule) -> None:
        self._target.ClearModuleLoadAddress(module)
        self._target.RemoveModule(module)
