"""Tells gdb how to unwind stubs, and leaves adidbg's frames out of backtraces.

A stub is shown as a function without source, called from its region and returning to the region's
end. gdb steps over such a call by itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import gdb
import gdb.unwinder
from gdb.FrameDecorator import FrameDecorator

from adidbg import arch
from adidbg.hosts.gdb.front_end import SPEAKS_MI
from adidbg.hosts.gdb.host import stack
from adidbg.hosts.gdb.output import guarded
from adidbg.hosts.gdb.processes import GdbProcess, Inferiors
from adidbg.target import read_word

_NAME = "adidbg"
_SEARCH_DEPTH = 64


@dataclass(frozen=True)
class _FrameId:
    sp: gdb.Value
    pc: gdb.Value


def _unwind(process: GdbProcess, frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
    pc = frame.read_register(arch.PC)
    if pc.is_optimized_out:
        return None
    position = process.engine.position(int(pc))
    if position is None and frame.level() == 0:
        position = process.engine.position_at_island(int(pc))
    if position is None:
        return None

    def word(number: int) -> gdb.Value:
        return gdb.Value((number & arch.WORD_MASK).to_bytes(arch.WORD_SIZE, "little"), pc.type)

    real_sp = int(frame.read_register(arch.SP))
    sp = real_sp + position.sp_offset
    caller = {name: frame.read_register(name) for name in (*arch.REGISTERS, arch.FLAGS_REGISTER)}
    for number, place in position.saved.items():
        caller[arch.REGISTERS[number]] = word(read_word(process.host, real_sp + place))
    if position.region and not position.is_tail_call:
        entry = position.region.stub_for(position.region.start)
        caller |= {arch.PC: word(position.region.return_address), arch.SP: word(sp)}
    else:
        module = process.engine.module_of_stub(int(pc))
        entry = (module and module.routines_at(int(pc))) or int(pc)
        returned = arch.after_return(
            lambda name: sp if name == arch.SP else int(caller[name]),
            partial(read_word, process.host),
        )
        caller |= {name: word(value) for name, value in returned.items()}
    info = frame.create_unwind_info(_FrameId(caller[arch.SP], word(entry)))
    for name, value in caller.items():
        if not value.is_optimized_out:
            info.add_saved_register(name, value)
    return info


class _StubUnwinder(gdb.unwinder.Unwinder):
    def __init__(self, inferiors: Inferiors) -> None:
        super().__init__(_NAME)
        self._inferiors = inferiors

    @guarded
    def __call__(self, pending_frame: gdb.PendingFrame) -> gdb.UnwindInfo | None:
        process = self._inferiors.current()
        return _unwind(process, pending_frame) if process else None


class _WithFullName(FrameDecorator):
    """MI gives a filtered frame no `fullname`, so its `file` must do to find the source."""

    def filename(self) -> str | None:
        source = self.inferior_frame().find_sal().symtab
        return source.fullname() if source else super().filename()


class _OwnFrameFilter:
    name = _NAME
    priority = 1000

    def __init__(self, inferiors: Inferiors) -> None:
        self._is_ours = inferiors.is_ours
        self._wanted = True

    @property
    def enabled(self) -> bool:
        """Only when there is something to hide: any filter changes how gdb lays out a backtrace."""
        return self._wanted and any(map(self._is_ours, islice(stack(), _SEARCH_DEPTH)))

    @enabled.setter
    def enabled(self, wanted: bool) -> None:
        self._wanted = wanted

    def filter(self, iterator: Iterator[Any]) -> Iterator[Any]:
        shown = (frame for frame in iterator if not self._is_ours(frame.inferior_frame()))
        return map(_WithFullName, shown) if SPEAKS_MI else shown


def register(inferiors: Inferiors) -> None:
    gdb.unwinder.register_unwinder(None, _StubUnwinder(inferiors), replace=True)
    gdb.frame_filters[_NAME] = _OwnFrameFilter(inferiors)
