"""Maps the registers of a thread that stopped in a stub or a check back to the program's own.

No debugger can unwind a stub by itself, since stubs belong to no ELF file.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress

from adidbg import arch
from adidbg.abi.state import Module
from adidbg.cores.unwinder import FrameState, Unwinder
from adidbg.elf.notes import ElfNote, MappedFile, NoteType, read_thread, with_registers
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.target import Target


class ProcessStacks:
    """The stacks of a stopped process, whether or not it has the runtime in it."""

    def __init__(
        self, target: Target, files: Sequence[MappedFile], find: Callable[[str], str | None]
    ) -> None:
        self._target = target
        self._runtime = range(0)
        self.modules: list[Module] = []
        with suppress(AdidbgError):
            if heap := HeapState.open(target):
                self._runtime = range(heap.header.runtime_base, heap.header.runtime_end)
                self.modules = [info for info in heap.module_infos() if info.loaded]
        self.unwinder = Unwinder(target, files, find, self.modules, self._runtime)

    def is_ours(self, pc: int) -> bool:
        return pc in self._runtime or self.unwinder.in_stub(pc)

    def program_state(self, registers: Mapping[str, int]) -> FrameState:
        """Leaves a thread in a call such as `free` as it is, since that unwinds like any other."""
        best = FrameState(registers)
        for state in self.unwinder.states(registers):
            best = state if state.exact else best
            if not self.is_ours(state.pc):
                break
        return best

    def program_notes(self, notes: Sequence[ElfNote]) -> Iterator[ElfNote]:
        """A thread's other registers are in the notes that follow its status."""
        vectors = 0
        for note in notes:
            data = note.data
            if thread := read_thread(note):
                registers, _, vectors = self.program_state(thread.registers)
                data = with_registers(note, registers).data
            elif vectors and (note.is_a(NoteType.FPREGSET) or note.is_a(NoteType.X86_XSTATE)):
                with suppress(AdidbgError):
                    saved = self._target.read(vectors, len(data))
                    data = arch.linux.with_saved_vectors(data, saved)
            yield note._replace(data=data)
