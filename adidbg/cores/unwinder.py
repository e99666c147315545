"""Walks the stack of a stopped thread without a debugger, through adidbg's stubs too."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from adidbg import arch
from adidbg.abi.state import Module
from adidbg.arch.aarch64.linux import signal_context
from adidbg.arch.aarch64.stubs import CONDITION_FLAGS, saved_by_slow_path
from adidbg.elf.eh_frame.rules import CFA, Rules, caller_registers
from adidbg.elf.eh_frame.tables import Fde, UnwindTables
from adidbg.elf.elffile import ElfFile
from adidbg.elf.intervals import Intervals
from adidbg.elf.notes import MappedFile
from adidbg.elf.sections import DAMAGE
from adidbg.errors import AdidbgError
from adidbg.heap.state import layout_of
from adidbg.patch.loaded import patched_module
from adidbg.target import MIN_PAGE, Target, read_word

_INJECTED = "the runtime"  # a static or attached program has it in anonymous memory
_MAX_FRAMES = 1 << 16


class FrameState(NamedTuple):
    registers: Mapping[str, int]
    exact: bool = True  # the pc is not a return address, and scratch registers are right too
    vectors: int = 0  # where a signal frame has the vector registers, if they are not the present

    @property
    def pc(self) -> int:
        return self.registers[arch.PC]

    @property
    def is_frame(self) -> bool:
        """A return address of 0 ends a stack, but an exact pc of 0 is a call through null."""
        known = arch.PC in self.registers and arch.SP in self.registers
        return known and (self.exact or self.pc != 0)


class Unwinder:
    """`find` gives this machine's copy of a mapped file. `modules` are the runtime's."""

    def __init__(
        self,
        target: Target,
        files: Sequence[MappedFile],
        find: Callable[[str], str | None],
        modules: Sequence[Module] = (),
        runtime: range = range(0),
    ) -> None:
        self._target = target
        self._load = partial(read_word, target)
        self._layout = layout_of(target)
        self._runtime = runtime
        if runtime and not any(each.start == runtime.start for each in files):
            files = [*files, MappedFile(runtime.start, runtime.stop, 0, _INJECTED)]
        self._files = Intervals((each.start, each.end, each) for each in files)
        self._find = find
        self._patched = [patched_module(target, info) for info in modules]
        self._tables = cache(self._read_tables)
        self._all_tables = cache(self._discover_tables)

    def in_stub(self, pc: int) -> bool:
        return any(module.has_stub(pc) for module in self._patched)

    def states(self, registers: Mapping[str, int]) -> Iterator[FrameState]:
        """Innermost first, as far as they can be found. A stub's is followed by its program's."""
        state: FrameState | None = FrameState(registers)
        seen: set[tuple[int, int]] = set()
        while state and state.is_frame:
            place = (state.pc, state.registers[arch.SP])
            if place in seen or len(seen) == _MAX_FRAMES:
                return
            seen.add(place)
            yield state
            try:
                state = (
                    self._out_of_stub(state) or self._out_of_handler(state) or self._caller(state)
                )
            except (AdidbgError, *DAMAGE):
                return

    def function_at(self, pc: int) -> range | None:
        with suppress(AdidbgError, *DAMAGE):
            path, bias = self.bias_at(pc)
            if fde := self._tables(path)[1].function_at(pc - bias):
                return range(bias + fde.start, bias + fde.end)
        return None

    def bias_at(self, address: int) -> tuple[str, int]:
        """The file that has this address, and how far it was loaded from where it was linked."""
        for mapping in self._files.covering(address):
            offset = mapping.offset + address - mapping.start
            for segment in self._tables(mapping.path)[0].segments:
                if (
                    segment.offset & -MIN_PAGE
                    <= offset
                    < segment.offset + segment.end - segment.address
                ):
                    return mapping.path, address - (segment.address + offset - segment.offset)
        raise LookupError(address)

    def _read_tables(self, path: str) -> tuple[ElfFile, UnwindTables]:
        if path == _INJECTED:
            # Its code and unwind tables lie in memory just as they do in its file.
            image = ElfFile(self._target.read(self._runtime.start, len(self._runtime)), path)
        elif found := self._find(path):
            image = ElfFile.load(found)
        else:
            raise LookupError(path)
        return image, UnwindTables(image)

    def _discover_tables(self, path: str) -> UnwindTables:
        from adidbg.patch.text import Text  # brings in the decoder

        text = Text(self._tables(path)[0])
        text.add_functions_without_tables()
        return text.unwind

    def _out_of_stub(self, state: FrameState) -> FrameState | None:
        module = next((each for each in self._patched if each.has_stub(state.pc)), None)
        if module is None:
            return None
        position = module.position(state.pc, is_return=not state.exact)
        if not position.original:
            return self._after_entry(state)
        registers = dict(state.registers)
        for number, place in position.saved.items():
            registers[arch.REGISTERS[number]] = self._load(registers[arch.SP] + place)
        registers |= {arch.SP: registers[arch.SP] + position.sp_offset, arch.PC: position.original}
        # The slow path saves every register, so nothing was lost if the stub had called it.
        return FrameState(registers, True, state.vectors)

    def _out_of_handler(self, state: FrameState) -> FrameState | None:
        frame = arch.linux.signal_frame(self._target.read, state.pc, state.registers[arch.SP])
        return FrameState(frame[0], True, frame[1]) if frame else None

    def is_signal_return(self, state: FrameState) -> bool:
        """Whether it is at the kernel's code that a handler returns to, which is in no file."""
        return self._out_of_handler(state) is not None

    def _unsigned(self, address: int) -> int:
        """A return address without its signature, which is in the bits that no address has."""
        candidates = [address % (1 << width) for width in arch.linux.ADDRESS_WIDTHS]
        return next((each for each in candidates if any(self._files.covering(each))), candidates[0])

    def _after_entry(self, state: FrameState) -> FrameState:
        """The caller of code that has not touched the stack."""
        returned = arch.after_return(state.registers.__getitem__, self._load)
        returned[arch.PC] = self._unsigned(returned[arch.PC])
        return FrameState({**state.registers, **returned}, False)

    def _is_code(self, address: int) -> bool:
        """Whether it is in an executable segment, or may be, in a file that is missing."""
        if self._layout.in_heap(address):  # whose shared memory counts as a deleted file
            return False
        for mapping in self._files.covering(address):
            if mapping.path != _INJECTED and not self._find(mapping.path):
                return True
        with suppress(LookupError):
            path, bias = self.bias_at(address)
            segments = self._tables(path)[0].segments
            return any(s.executable and s.address <= address - bias < s.end for s in segments)
        return False

    def _caller(self, state: FrameState) -> FrameState | None:
        pc = state.pc - (not state.exact)
        if state.exact and not self._is_code(pc):
            return self._after_entry(state)  # a call through a bad pointer
        if arch.LINK_REGISTER:
            with suppress(AdidbgError, *DAMAGE):
                return self._out_of_slow_path(state, self._by_rules(state, *self._rules_at(pc)))
            return self._by_frame_record(state, arch.LINK_REGISTER)
        return self._by_rules(state, *self._rules_at(pc))

    def _rules_at(self, pc: int) -> tuple[Rules, Fde]:
        """Raises LookupError if there are none."""
        path, bias = self.bias_at(pc)
        tables = self._tables(path)[1]
        fde = tables.function_at(pc - bias)
        if fde is None and arch.MACHINE == arch.X86_64:
            tables = self._all_tables(path)
            fde = tables.function_at(pc - bias)
        if fde is None:
            raise LookupError(pc)
        return tables.rules(fde, pc - bias), fde

    def _by_frame_record(self, state: FrameState, link_register: str) -> FrameState | None:
        """A function that makes calls has its caller's frame pointer, and where it returns to."""
        fp = state.registers.get(arch.FP, 0)
        if fp < state.registers[arch.SP] or fp % arch.WORD_SIZE:
            return None
        saved_fp, pc = self._load(fp), self._unsigned(self._load(fp + arch.WORD_SIZE))
        link = self._unsigned(state.registers[link_register]) if state.exact else pc
        # After a call of its own, the link register would point into the same file.
        if link != pc and self._path_at(link) not in (None, self._path_at(state.pc)):
            caller = {arch.PC: link, arch.FP: fp, arch.SP: state.registers[arch.SP]}
        else:
            caller = {arch.PC: pc, arch.FP: saved_fp, arch.SP: fp + 2 * arch.WORD_SIZE}
        # That sp is only a lower bound. The caller's rules say how far it is from its own record.
        with suppress(AdidbgError, *DAMAGE):
            rules = self._rules_at(caller[arch.PC] - 1)[0]
            frame, record = rules[CFA], rules[arch.DWARF_NUMBERS[arch.FP]]
            if frame and record and frame[0] == arch.DWARF_NUMBERS[arch.SP]:
                caller[arch.SP] = caller[arch.FP] - record[1] - frame[1]
        return FrameState(caller, False, state.vectors)

    def _out_of_slow_path(self, state: FrameState, caller: FrameState) -> FrameState:
        """Its rules pass over the stub, and make the site look like a call."""
        if state.pc in self._runtime and not state.exact and caller.is_frame:
            saved = saved_by_slow_path(self._target.read, caller.pc, caller.registers[arch.SP])
            if saved:
                saved[arch.FLAGS_REGISTER] |= (
                    state.registers.get(arch.FLAGS_REGISTER, 0) & ~CONDITION_FLAGS
                )
                return FrameState(saved, True, state.vectors)
        return caller

    def _path_at(self, address: int) -> str | None:
        return next((mapping.path for mapping in self._files.covering(address)), None)

    def _by_rules(self, state: FrameState, rules: Rules, fde: Fde) -> FrameState:
        registers = state.registers
        numbered = {n: registers[name] for n, name in arch.DWARF_NAMES.items() if name in registers}
        found = caller_registers(rules, numbered, self._load)
        caller = {name: value for name, value in registers.items() if name != arch.PC}
        caller |= {name: found[n] for n, name in arch.DWARF_NAMES.items() if n in found}
        if arch.PC in caller:
            caller[arch.PC] = self._unsigned(caller[arch.PC])
        if not fde.signal_frame:
            return FrameState(caller, False, state.vectors)
        if arch.MACHINE == arch.AARCH64:
            interrupted, vectors = signal_context(self._target.read, registers[arch.SP])
            return FrameState(interrupted, True, vectors)
        context = registers[arch.SP]
        caller[arch.FLAGS_REGISTER] = self._load(context + arch.linux.CONTEXT_FLAGS_OFFSET)
        return FrameState(caller, True, self._load(context + arch.linux.CONTEXT_VECTORS_OFFSET))
