"""Readers follow the layout that a state or a record gives, in heaps that are built here.

The expected values are worked out from the layout's numbers, without `heap.address`.
"""

import json
import struct

import pytest

from adidbg.abi import journal, state
from adidbg.abi.journal import RecordType, Via
from adidbg.abi.layout import pack, size_of
from adidbg.abi.operations import Operation
from adidbg.abi.pools import PADDING_BYTE
from adidbg.abi.state import LayoutFlag, SpanFlag
from adidbg.commands.open_core import CoreFiles, core_context
from adidbg.elf.corefile import Load, write_core
from adidbg.elf.headers import PF_R, PF_W
from adidbg.errors import AdidbgError, MissingMemory
from adidbg.heap.evidence import decode_error
from adidbg.heap.explain import explain
from adidbg.heap.records import decode_records, encode_record
from adidbg.heap.stacks import StackResolver
from adidbg.render.json import error_json
from adidbg.shell.interpreter import Interpreter

USUAL = state.FORMAT_1_LAYOUT._replace(format=2)
STATE = USUAL.state
LAYOUTS = {
    "usual": USUAL,
    "moved views": USUAL._replace(
        heap_base=0x3000_0000_0000, heap_size=1 << 34, tag_shift=40, page_size=1 << 14,
        dispatch=0x2000_0000_0000, shadow=0x2001_0000_0000,
    ),
    "top byte": USUAL._replace(
        machine=183, flags=0, heap_base=1 << 38, heap_size=1 << 30, tag_shift=56, pc_bits=48,
        page_size=1 << 16, line_size=16, unit=1 << 17, region=1 << 24,
        dispatch=0x1000_0000, shadow=0x2000_0000,
    ),
}  # fmt: skip
SLOT = 128
GLOBALS = 0x40_0000
UNITS, SPANS, RECORDS, STACKS = (STATE + (n << 24) for n in range(1, 5))
PIECE = 1 << 16


def slot(serial, size, version, *, live=True, turn=0):
    """Allocated with stack 1."""
    return state.Slot(size | version << 36 | live << 40 | 1 << 41, serial | turn << 35)


class Process:
    """Block 1 was freed, and 2 has its slot. 3 is reached from 2, and 4 is lost. 5 is guarded."""

    def __init__(self, layout):
        self.layout = layout
        self.pieces = {}
        self.guarded = 2 * layout.unit + layout.page_size - 32
        self.pc = (1 << layout.pc_bits) - 0x1000
        header = state.Header(*[0] * len(state.Header._fields))._replace(
            magic=state.STATE_MAGIC, format=2, serial=5, shadow=layout.shadow, units=UNITS,
            spans=SPANS, span_count=3, span_stride=size_of(state.Span), stacks=STACKS,
            stacks_used=64,
        )  # fmt: skip
        self.write(STATE, pack(header).ljust(state.LAYOUT_OFFSET, b"\0") + pack(layout))
        self.write(STACKS + 16, pack(state.StackHeader(0, 0, 0, 1)) + self.frame(0))
        self.add_span(1, 0, SLOT, 0, [slot(2, 100, 6), slot(3, 40, 9), slot(4, 24, 3)])
        self.write(RECORDS + (1 << 10) + 3 * 16, pack(slot(1, 64, 5, live=False)))
        flags = SpanFlag.LARGE | SpanFlag.GUARDED
        self.add_span(2, self.guarded, layout.unit, flags, [slot(5, 32, 7)])

        padding = layout.page_size - 32
        view = 7 * bool(layout.flags & LayoutFlag.VIEWS)
        self.write(self.pointer(2 * layout.unit, view), b"!".ljust(padding, bytes([PADDING_BYTE])))
        self.write(self.pointer(8, 0), struct.pack("<Q", self.pointer(SLOT, 9)))
        flagged = self.pointer(0, 6) | 1 << 50
        roots = flagged, self.pointer(16, 5), self.pointer(self.guarded, 7)
        self.write(GLOBALS, struct.pack("<3Q", *roots))
        # The runtime's own memory keeps no block alive.
        self.write(layout.dispatch, struct.pack("<Q", self.pointer(2 * SLOT, 3)))

    def pointer(self, offset, version):
        return self.layout.heap_base + offset + (version << self.layout.tag_shift)

    def frame(self, module):
        return struct.pack("<Q", (2 * module + 1 << self.layout.pc_bits) + self.pc)

    def write(self, address, data):
        piece = self.pieces.setdefault(address & -PIECE, bytearray(PIECE))
        piece[address % PIECE : address % PIECE + len(data)] = data

    def add_span(self, index, offset, slot_size, flags, slots):
        records, line = RECORDS + (index << 10), self.layout.line_size
        span = state.Span(offset, slot_size, records, len(slots), len(slots), 1, flags)
        self.write(SPANS + index * size_of(state.Span), pack(span))
        self.write(UNITS + offset // self.layout.unit * 4, struct.pack("<I", index))
        self.write(records, b"".join(map(pack, slots)))
        for number, each in enumerate(() if flags else slots):
            size, version = each.low & 0xFFFF, each.low >> 36 & 15
            for start in range(0, size, line):
                entry = bytes([128 - min(size - start, 128), 16 - version])
                self.write(self.layout.shadow + (number * slot_size + start) // line * 2, entry)

    def open(self, directory):
        starts = sorted(self.pieces)
        loads = [Load(at, at + PIECE, n * PIECE, PF_R | PF_W) for n, at in enumerate(starts)]
        (directory / "memory").write_bytes(b"".join(self.pieces[at] for at in starts))
        with open(directory / "memory", "rb") as source, open(directory / "core", "wb") as out:
            write_core(out.fileno(), [], loads, source.fileno(), lambda e: [range(e.start, e.end)])
        return CoreFiles(str(directory / "core")).open()


@pytest.fixture(params=LAYOUTS)
def process(request):
    return Process(LAYOUTS[request.param])


@pytest.fixture
def ask(process, tmp_path):
    host = process.open(tmp_path)
    shell = Interpreter(core_context(host), host)
    return lambda command, operand="": json.loads(*shell.run(f"{command} --json {operand}"))


def test_blocks_and_pointers(process, ask):
    blocks = [(each["serial"], each["address"]) for each in ask("heap")["blocks"]]
    places = {2: (0, 6), 3: (SLOT, 9), 4: (2 * SLOT, 3), 5: (process.guarded, 7)}
    assert blocks == [(serial, hex(process.pointer(*at))) for serial, at in places.items()]

    stale = ask("check", process.pointer(16, 5))
    assert (stale["verdict"], stale["pointer_version"], stale["memory_version"]) == ("stale", 5, 6)
    assert (stale["block"]["serial"], stale["owner"]["serial"]) == (1, 2)
    assert (stale["block"]["offset"], stale["owner"]["offset"]) == (16, 16)
    assert [frame["pc"] for frame in stale["block"]["allocated"]] == [hex(process.pc)]
    assert ask("check", process.pointer(99, 6))["verdict"] == "valid"
    assert ask("check", process.pointer(100, 6))["verdict"] == "out-of-bounds"
    assert ask("check", process.pointer(process.layout.heap_size, 6))["verdict"] == "not-heap"
    assert [each["serial"] for each in ask("history", "#2")["blocks"]] == [2, 1]


def test_lines(process, ask):
    line = process.layout.line_size
    lines = ask("examine/100", "#2")
    assert lines["valid_bytes"] == [line] * (100 // line) + [100 % line]
    assert set(lines["versions"]) == {6}
    drawn = ask("colors", "--lines 4 #3")
    assert drawn["address"] == hex(process.pointer(SLOT - 2 * line, 9))
    assert drawn["lines"][2] == {"version": 9, "valid": min(line, 40)}


def test_searches(process, ask):
    def holders(references):
        return [(each["address"], each["verdict"]) for each in references["references"]]

    assert holders(ask("refs", "#2")) == [(hex(GLOBALS), "valid"), (hex(GLOBALS + 8), "stale")]
    assert holders(ask("refs", "#3")) == [(hex(process.pointer(8, 6)), "valid")]
    assert [leak["serials"] for leak in ask("leaks")["leaks"]] == [[4]]
    audit = ask("check")
    assert audit["wrong_blocks"] == 0
    assert holders(audit["dangling"]) == [(hex(GLOBALS + 8), "stale")]
    assert [each["offset"] for each in audit["padding"]] == [32 - process.layout.page_size]


def test_a_core_supplies_views_only_where_there_are_any(process, tmp_path):
    host = process.open(tmp_path)
    if process.layout.flags & LayoutFlag.VIEWS:
        assert host.read(process.pointer(8, 6), 8) == struct.pack("<Q", process.pointer(SLOT, 9))
    else:
        with pytest.raises(MissingMemory):
            host.read(process.pointer(8, 6), 8)


def test_error_record(process):
    address = process.pointer(SLOT + 40, 9)
    error = journal.Error(address, 8, address, 0, 0, Operation.WRITE, Via.SYSCALL, 0, 0, 1, 7, 1)
    module = state.Module(*[0] * len(state.Module._fields))._replace(index=1, bias=process.pc - 5)
    parts = {
        RecordType.LAYOUT: pack(process.layout),
        RecordType.BLOCK: pack(journal.BlockRecord(SLOT, SLOT, *slot(3, 40, 9), 0, 1)),
        RecordType.STACK: pack(journal.Frames(1, 1)) + process.frame(1),
        RecordType.MODULE: pack(module) + b"/nowhere\0\0",
    }
    payload = pack(error) + b"".join(encode_record(kind, 7, data) for kind, data in parts.items())
    (entry,) = decode_records(encode_record(RecordType.ERROR, 7, payload))
    found = error_json(explain(decode_error(entry), StackResolver()))
    assert (found["kind"], found["access"]["pointer_version"]) == ("ABW", 9)
    assert (found["block"]["address"], found["block"]["offset"]) == (hex(address - 40), 40)
    assert [(each["module"], each["offset"]) for each in found["stack"]] == [("/nowhere", "0x5")]
    # System call 0 is `read` only on x86-64.
    assert (found["access"]["routine"] == "read") == (process.layout.machine == USUAL.machine)


@pytest.mark.parametrize(
    "change",
    [{"line_size": 0}, {"page_size": 5000}, {"tag_shift": 62}, {"tag_shift": 41}, {"heap_base": 0}],
    ids=str,
)
def test_impossible_layout_is_damage(tmp_path, change):
    process = Process(USUAL)
    process.write(STATE + state.LAYOUT_OFFSET, pack(USUAL._replace(**change)))
    with pytest.raises(AdidbgError, match="layout"):
        core_context(process.open(tmp_path))
