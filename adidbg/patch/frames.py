"""Works out unwind rules from the instructions of functions that have no call-frame information.

A wrong rule can spoil a stack in a report. It cannot change what the program does.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import lru_cache

from adidbg.arch.x86_64 import stack
from adidbg.arch.x86_64.decode import decode
from adidbg.arch.x86_64.flow import CALL, ENDS, INDIRECT_CALL, INDIRECT_JUMP
from adidbg.arch.x86_64.registers import DWARF_RBP, DWARF_RIP, DWARF_RSP, WORD_SIZE
from adidbg.arch.x86_64.stack import UNKNOWN_FRAME, FrameLayout
from adidbg.elf.dwarf.codes import Cfa
from adidbg.elf.dwarf.encoding import leb_bytes
from adidbg.elf.eh_frame.tables import FrameProgram
from adidbg.elf.elffile import ElfFile

# The end of a CIE: its two scales, the return address's column, and the rules at a call's target.
_SCALES = leb_bytes(1) + leb_bytes(-WORD_SIZE, signed=True)
_COMMON_RULES = _SCALES + bytes(
    (DWARF_RIP, Cfa.DEF_CFA, DWARF_RSP, WORD_SIZE, Cfa.OFFSET | DWARF_RIP, 1)
)


class _FunctionFrames:
    def __init__(self, image: ElfFile, extent: range) -> None:
        self.extent = extent
        self.code = image.read(extent.start, len(extent))
        self.listing = decode(self.code, extent.start)
        # Before each instruction.
        self.frames: list[FrameLayout | None] = [None] * len(self.listing.ops)

    def bytes_of(self, index: int) -> bytes:
        addresses, start = self.listing.addresses, self.extent.start
        return self.code[addresses[index] - start : addresses[index + 1] - start]

    def frame_of_cases(self) -> FrameLayout | None:
        """That of the indirect jump which is deepest, since a tail call has left its frame."""
        pairs = zip(self.listing.ops, self.frames, strict=True)
        jumps = [frame for op, frame in pairs if frame and op.flow == INDIRECT_JUMP]
        return max(jumps, key=lambda frame: (frame.bp or 0, frame.sp or 0), default=None)

    def program(self) -> FrameProgram:
        changes: list[tuple[int, FrameLayout]] = []
        last = None
        for address, frame in zip(self.listing.addresses, self.frames, strict=False):
            if frame is not last or not changes:
                changes.append((address - self.extent.start, frame or UNKNOWN_FRAME))
                last = frame
        own = _call_frame_instructions(changes)
        return FrameProgram(self.extent.start, self.extent.stop, _COMMON_RULES, own)


def infer_frames(
    image: ElfFile, extents: Sequence[range], entries: Container[int]
) -> Iterator[FrameProgram]:
    """`extents` are in order. Those that do not start at an entry are parts of other functions."""
    flow = _Propagation([_FunctionFrames(image, extent) for extent in extents], entries)
    for extent in extents:
        if extent.start in entries:
            flow.spread(extent.start, FrameLayout())
    for function in flow.functions:
        if frame := function.frame_of_cases():
            for index, op in enumerate(function.listing.ops):
                if function.frames[index] is None and not op.padding:
                    flow.spread(function.listing.addresses[index], frame)
    return (function.program() for function in flow.functions)


class _Propagation:
    def __init__(self, functions: list[_FunctionFrames], entries: Container[int]) -> None:
        self.functions = functions
        self._starts = [function.extent.start for function in functions]
        self._entries = entries
        self._pending: deque[tuple[int, FrameLayout]] = deque()

    def spread(self, address: int, frame: FrameLayout) -> None:
        self._follow(address, frame)
        while self._pending:
            address, frame = self._pending.pop()
            if address not in self._entries:
                self._follow(address, frame)

    def _follow(self, address: int, frame: FrameLayout) -> None:
        function = self.functions[bisect_right(self._starts, address) - 1]
        if address not in function.extent:
            return
        addresses, ops, targets = function.listing
        for index in range(bisect_left(addresses, address), len(ops)):
            if known := function.frames[index]:
                if known.bp is None or known.bp == frame.bp:
                    return
                frame = known._replace(bp=None)  # on this path rbp may point into the heap
            function.frames[index] = frame
            op = ops[index]
            if op.flow == CALL or op.flow == INDIRECT_CALL:
                # It may never return, so any other way to what follows is believed first.
                self._pending.appendleft((addresses[index + 1], frame))
                return
            if op.relative and not op.rip_field:
                self._pending.append((targets[index], frame))
            if op.flow in ENDS:
                return
            if stack.changes_frame(op):
                frame = stack.frame_after(frame, function.bytes_of(index), op.writes)
        self._pending.appendleft((function.extent.stop, frame))


def _call_frame_instructions(frames: Iterable[tuple[int, FrameLayout]]) -> bytes:
    """What follows _COMMON_RULES, given each offset in a function at which the frame changes."""
    program = b""
    position, last = 0, _rules(FrameLayout())
    for offset, frame in frames:
        if (rules := _rules(frame)) != last:
            if offset > position:
                program += bytes((Cfa.ADVANCE_LOC4,)) + (offset - position).to_bytes(4, "little")
            program += rules
            position, last = offset, rules
    return program


@lru_cache(maxsize=1 << 10)
def _rules(frame: FrameLayout) -> bytes:
    base, distance = (DWARF_RSP, frame.sp) if frame.bp is None else (DWARF_RBP, frame.bp)
    if distance is None or distance < WORD_SIZE or frame.saved_bp < 0 or frame.saved_bp % WORD_SIZE:
        return bytes((Cfa.UNDEFINED, DWARF_RIP, Cfa.DEF_CFA, DWARF_RSP, WORD_SIZE))
    rules = bytes((Cfa.DEF_CFA, base)) + leb_bytes(distance) + bytes((Cfa.OFFSET | DWARF_RIP, 1))
    if frame.saved_bp:
        return rules + bytes((Cfa.OFFSET | DWARF_RBP,)) + leb_bytes(frame.saved_bp // WORD_SIZE)
    return rules + bytes((Cfa.SAME_VALUE, DWARF_RBP))
