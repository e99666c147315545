"""Symbolizes the runtime's frames, giving source-level stacks."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from adidbg.abi.patch import Trait
from adidbg.elf import debuginfod
from adidbg.elf.intervals import Intervals
from adidbg.elf.symbolize import Symbolizer
from adidbg.elf.variables import Variables
from adidbg.heap.evidence import RawStack
from adidbg.heap.records import LoadedModule
from adidbg.heap.sites import with_found_wrappers, with_member_destructors, with_named_wrappers
from adidbg.model import Frame, Stack

if TYPE_CHECKING:
    from adidbg.elf.wrappers import Wrappers

_LIBC_START = ("__libc_start_main", "__libc_start_main_impl", "__libc_start_call_main")
# None is here because a stripped C library has no names for its local functions.
_THREAD_START = (None, "start_thread", "clone", "__clone", "clone3", "__clone3", "__GI___clone3")


def by_address(modules: Mapping[int, LoadedModule]) -> Intervals[LoadedModule]:
    """Those that are still loaded."""
    return Intervals((m.info.start, m.info.end, m) for m in modules.values() if m.info.loaded)


def _unchanged(module: LoadedModule) -> bool:
    try:
        now = os.stat(module.path)
    except (OSError, ValueError):
        return False
    return (now.st_size, now.st_mtime_ns) == (module.info.file_size, module.info.file_mtime_ns)


def in_place(module: LoadedModule) -> str | None:
    return module.path if _unchanged(module) else None


def _without_start_up(frames: list[Frame], libc: set[str]) -> list[Frame]:
    """Ends a stack at main, or at its thread's start function."""
    names = [frame.function for frame in frames]
    if "main" in names:
        return frames[: len(names) - names[::-1].index("main")]
    end = next((i for i, name in enumerate(names) if name in _LIBC_START), len(names))
    while end and frames[end - 1].module in libc and names[end - 1] in _THREAD_START:
        end -= 1
    return frames[:end] or frames


class StackResolver:
    """Symbolizes stacks, but never from a file that is no longer the one that was loaded."""

    def __init__(
        self,
        debug_dirs: Sequence[str] = (),
        locate: Callable[[LoadedModule], str | None] = in_place,
        alloc_fns: Sequence[str] = (),
    ) -> None:
        """`locate` gives this machine's copy of the very file that was loaded."""
        self.locate = locate
        self.alloc_fns = alloc_fns  # globs
        self.changed: set[str] = set()  # files that were replaced or removed too soon
        self.debug_dirs = debug_dirs
        self._symbolizer = Symbolizer(self.debug_dirs)
        self._versions: dict[str, tuple[int, int]] = {}
        self._known: dict[tuple[str, int, int], list[Frame]] = {}
        self._variables: dict[tuple[str, int], Variables] = {}
        self._wrappers: dict[tuple[str, int], Wrappers | None] = {}

    def variables(self, module: LoadedModule) -> Variables | None:
        key = (module.path, module.info.file_mtime_ns)
        if key not in self._variables and (path := self.locate(module)):
            self._variables[key] = Variables(path, self.debug_dirs)
        return self._variables.get(key)

    def resolve(self, raw: RawStack, modules: Mapping[int, LoadedModule]) -> Stack:
        frames = []
        libc = set()
        for index, pc, exact in raw.frames:
            module = modules.get(index)
            if module is None:
                frames.append(Frame(None, None, None, None, pc))
                continue
            if module.info.traits & Trait.LIBC:
                if frames and frames[-1].function == "main":
                    break  # the rest is cut anyway, and libc's debug information is slow to read
                libc.add(module.path)
            offset = pc - module.info.bias
            # A return address may belong to the line, or even the function, after the call.
            found = self._frames(module, offset if exact else offset - 1)
            found = [frame for frame in found if not frame.in_adi_header] or found
            if exact and frames:
                found = [found[0]._replace(interrupted=True), *found[1:]]
            frames += [frame._replace(pc=pc, offset=offset) for frame in found]
        frames = with_member_destructors(_without_start_up(frames, libc))
        started = self.resolve(raw.started, modules) if raw.started else None
        return Stack(tuple(frames), raw.thread or None, raw.thread_name, started)

    def resolve_allocation(self, raw: RawStack, modules: Mapping[int, LoadedModule]) -> Stack:
        """The stack of an allocation or a free, with the allocator's wrappers marked."""
        stack = with_named_wrappers(self.resolve(raw, modules), self.alloc_fns)
        if not stack.frames or all(frame.is_system for frame in stack.frames):
            return stack
        loaded = {module.path: module for f in raw.frames if (module := modules.get(f[0]))}
        return with_found_wrappers(stack, lambda f: self._wrappers_in(loaded.get(f.module or "")))

    def _wrappers_in(self, module: LoadedModule | None) -> "Wrappers | None":
        if module is None:
            return None
        # The instruction decoder is slow to import, and not every command needs it.
        from adidbg.elf.wrappers import Wrappers

        key = (module.path, module.info.file_mtime_ns)
        if key not in self._wrappers:
            path = self.locate(module)
            self._wrappers[key] = Wrappers(path, self._symbolizer.module(path)) if path else None
        return self._wrappers[key]

    def _frames(self, module: LoadedModule, address: int) -> list[Frame]:
        key = (module.path, module.info.file_mtime_ns, address)
        if key not in self._known:
            unnamed = Frame(None, None, None, module.path, 0)
            self._known[key] = self._look_up(module, address) or [unnamed]
        return self._known[key]

    def _look_up(self, module: LoadedModule, address: int) -> list[Frame]:
        path = self.locate(module)
        if path is None:
            if module.info.file_size:
                self.changed.add(module.path)
            return []
        # The symbolizer knows files by path, and a program may be rebuilt during a run.
        version = (module.info.file_size, module.info.file_mtime_ns)
        if self._versions.setdefault(module.path, version) != version:
            self._symbolizer = Symbolizer(self.debug_dirs)
            self._versions = {module.path: version}
        frames = [
            Frame(f.function, f.file, f.line, module.path, 0, None, f.inlined, f.symbol, f.implicit)
            for f in self._symbolizer.frames(path, address)
        ]
        return [self._with_source(f, path) for f in frames] if debuginfod.is_wanted() else frames

    def _with_source(self, frame: Frame, path: str) -> Frame:
        if not frame.file or frame.is_system or os.path.exists(frame.file):
            return frame
        return frame._replace(source_copy=self._symbolizer.module(path).fetch_source(frame.file))
