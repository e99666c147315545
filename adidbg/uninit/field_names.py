"""Names the field that a report of unwritten bytes is about, while its process waits."""

import re
import struct
from contextlib import suppress
from itertools import islice

from adidbg import arch
from adidbg.abi.layout import size_of, unpack
from adidbg.abi.patch import RED_ZONE
from adidbg.abi.uninit import FIELD_NAME_SIZE, NameQuestion
from adidbg.config import Config
from adidbg.cores.unwinder import Unwinder
from adidbg.errors import AdidbgError
from adidbg.heap.objects.heap_objects import HeapObjects
from adidbg.heap.objects.names import Name
from adidbg.heap.roots import MachineFrame, Snapshot, ThreadStack
from adidbg.heap.stacks import StackResolver
from adidbg.heap.state import HeapState
from adidbg.process.memory import LiveProcess
from adidbg.target import MemoryRegion

_MOST_FRAMES = 24
_STEPS = 3000  # of the walk from the variables
_MOST_QUESTIONS = 50  # in a run


class FieldNames:
    def __init__(self, config: Config) -> None:
        self._resolver = StackResolver(config.debug_dirs, alloc_fns=config.alloc_fns)
        self._questions = 0

    def answer(self, pid: int, question: bytes, memory: int) -> bytes:
        """`memory` is a descriptor of the process's."""
        name = ""
        self._questions += 1
        if len(question) == size_of(NameQuestion) and self._questions <= _MOST_QUESTIONS:
            # Other threads run on, so what is read may be anything.
            with suppress(OSError, AdidbgError), open(f"/proc/{pid}/pagemap", "rb") as pages:
                process = LiveProcess(f"/proc/{pid}", memory, pages.fileno())
                name = self._name(process, unpack(NameQuestion, question))
        text = name.encode(errors="replace")
        return (text if len(text) < FIELD_NAME_SIZE else b"").ljust(FIELD_NAME_SIZE, b"\0")

    def _name(self, process: LiveProcess, question: NameQuestion) -> str:
        heap = HeapState.open(process)
        if heap is None:
            return ""
        # The variables of this thread, and those of the modules.
        regions = [
            MemoryRegion(each.load.start, each.load.end, True)
            for each in process.mappings
            if each.changed and any(m.start <= each.load.start < m.end for m in heap.module_infos())
        ]
        objects = HeapObjects(
            Snapshot(heap, process, regions, [_thread(process, question)]),
            self._resolver,
            lambda stack_id: self._resolver.resolve_allocation(heap.stack(stack_id), heap.modules),
            _STEPS,
        )
        objects.memory.names_bytes = True
        for address in question.origin, question.loaded:
            for block in heap.history_at(heap.layout.offset_of(address))[:1]:
                if block.live and block.address <= address < block.address + block.size:
                    objects.reach([block.address])
                    name = objects.name_in_block(block, address - block.address)
                    if name and _is_sure(name):
                        return name.text
        return ""


def _is_sure(name: Name) -> bool:
    """Padding and bit fields are given by offsets. That a pointer has an index is a safe guess."""
    is_element = re.fullmatch(r"\w+\[\d+\]", name.text)
    return not re.search(r"\([+-]\d+\)", name.text) and bool(is_element or not name.guess)


def _thread(process: LiveProcess, question: NameQuestion) -> ThreadStack:
    values = struct.unpack(f"<{len(arch.REGISTERS)}Q", question.registers)
    registers = {name: value for name, value in zip(arch.REGISTERS, values, strict=True) if value}
    files = [each.file for each in process.mappings if each.file]
    states = Unwinder(process, files, lambda path: path).states(registers | {arch.PC: question.pc})
    frames = [MachineFrame(each.pc, each.registers) for each in islice(states, _MOST_FRAMES)]
    return ThreadStack(1, frames, registers[arch.SP] - RED_ZONE)
