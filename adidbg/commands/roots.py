"""Reads threads' frames and registers from the debugger, for a search for pointers."""

from contextlib import closing, suppress
from itertools import islice

from adidbg import arch
from adidbg.commands.context import Context
from adidbg.errors import MissingMemory
from adidbg.heap.objects.heap_objects import HeapObjects
from adidbg.heap.objects.walk import UNLIMITED
from adidbg.heap.references import PointerSearch
from adidbg.heap.roots import MachineFrame, Snapshot, ThreadStack
from adidbg.heap.state import HeapState
from adidbg.host import Host, HostFrame
from adidbg.target import read_word

# Deeper frames are searched all the same, but their variables are not named.
_MOST_FRAMES = 256


def _registers(frame: HostFrame, names: tuple[str, ...]) -> dict[str, int]:
    values = {}
    for name in names:
        with suppress(Exception):  # each debugger has its own for a register that was not saved
            values[name] = frame.register(name)
    return values


def _floor(host: Host, frame: HostFrame, sp: int) -> int:
    """Only a function that makes no calls keeps data below sp, and none does at its entry."""
    code = frame.function
    with suppress(MissingMemory):
        if code and (frame.pc == code.start or read_word(host, sp - arch.WORD_SIZE) in code):
            return sp
        if arch.is_direct_call(host.read, frame.pc):
            return sp
    return sp - arch.RED_ZONE


def _thread(host: Host, number: int) -> ThreadStack:
    frames: list[MachineFrame] = []
    floor = 0
    with closing(host.frames(number)) as unwound:
        for frame in islice(unwound, _MOST_FRAMES):
            registers = _registers(frame, arch.CALLEE_SAVED if frames else arch.REGISTERS)
            if arch.SP not in registers:
                break
            floor = floor or _floor(host, frame, registers[arch.SP])
            frames.append(MachineFrame(frame.pc, registers))
    return ThreadStack(number, frames, floor)


def threads_of(host: Host) -> list[ThreadStack]:
    threads = (_thread(host, number) for number in sorted(host.threads()))
    return [thread for thread in threads if thread.frames]


def objects_of(context: Context, heap: HeapState, budget: int = UNLIMITED) -> HeapObjects:
    host = context.process().host
    snapshot = Snapshot(heap, host, host.regions(), threads_of(host))
    return HeapObjects(snapshot, context.resolver, context.stacks(heap), budget)


def search(context: Context, heap: HeapState) -> PointerSearch:
    return PointerSearch(objects_of(context, heap))
