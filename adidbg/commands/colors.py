"""`adi colors`: draws a map of versions."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from adidbg.abi.state import VERSION_FREE
from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.heap.address import HeapLayout
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.explain import describe_block
from adidbg.heap.slot_index import SlotIndex
from adidbg.heap.unwritten import unwritten_in
from adidbg.model import Line
from adidbg.render.json import Object
from adidbg.render.palette import Terminal
from adidbg.render.text import block_name, frame_text, position
from adidbg.render.uses import ranges_json, unwritten_text

_DEFAULT_LINES, _MOST_LINES = 128, 1 << 16
LINES = Option("--lines", f"with EXPR, show N lines; the default is {_DEFAULT_LINES}", "N")
PLAIN = Option("--plain", "use no colour, as with NO_COLOR")

_CELL, _LABEL = 4, 15
_ROWS_A_SIZE = 3
_BYTE_ROWS = 8
_SHADES = ".:+#"


def wrapped(terminal: Terminal, *items: str) -> list[str]:
    """Breaks only between the items."""
    text = "   ".join(item.replace(" ", "\0") for item in items)
    lines = textwrap.wrap(text, terminal.width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def row_length(terminal: Terminal, label: int) -> int:
    fitting = max(1, (terminal.width - label) // _CELL)
    return min(32, 1 << fitting.bit_length() - 1)


def _rows(
    terminal: Terminal, layout: HeapLayout, pointer: int, start: int, found: list[Line], rows: range
) -> Iterator[str]:
    """`start` is the address of the first line, in the pointer's view."""
    size, length = layout.line_size, row_length(terminal, len(hex(pointer)) + 1)
    own = (pointer - start) // size

    def cell(index: int) -> str:
        line = found[index]
        live = line.version not in (None, VERSION_FREE)
        text = str(line.version) if live else "." if line.version else "-"
        end = "|" if live and line.valid < size else " "
        drawn = f"[{text:>2}]" if index == own else f" {text:>2}{end}"
        return terminal.colorize(drawn, line.version)

    for first in (row * length for row in rows):
        cells = map(cell, range(first, min(first + length, len(found))))
        yield f"{start + first * size:#x} {''.join(cells)}".rstrip()


def _line_map(
    terminal: Terminal, layout: HeapLayout, pointer: int, start: int, found: list[Line]
) -> Iterator[str]:
    size, length = layout.line_size, row_length(terminal, len(hex(pointer)) + 1)
    known = [(pointer - start) // size]
    known += (n for n, line in enumerate(found) if line.version is not None)
    rows = range(min(known) // length, max(known) // length + 1)
    yield from _rows(terminal, layout, pointer, start, found, rows)
    yield from wrapped(
        terminal,
        f"each is a {size}-byte line:",
        "7 live, version 7",
        "7| its block ends short of the line's end",
        ". free",
        "- never used",
        f"[ ] the pointer, of version {layout.version_of(pointer)}",
    )


def _byte_map(
    terminal: Terminal, block: SlotBlock, offset: int, unwritten: Sequence[range]
) -> Iterator[str]:
    """The bytes of the pointer's block that are nearest to it."""
    length = 64 if terminal.width >= _LABEL + 72 else 32
    first = max(0, min(offset, block.size) // length - _BYTE_ROWS // 2) * length
    yield f"block #{block.serial}: {unwritten_text(unwritten)}"
    for start in range(first, min(block.size, first + _BYTE_ROWS * length), length):
        row = range(start, min(start + length, block.size))
        runs = [run for run in unwritten if run.start < row.stop and run.stop > start]
        cells = "".join("?" if any(at in run for run in runs) else "w" for at in row)
        yield f"{block.address + start:#x} {' '.join(textwrap.wrap(cells, 8))}"
    yield from wrapped(terminal, "each is a byte:", "? never written", "w written")


def overview(
    context: Context, pointer: int, terminal: Terminal, height: int, scrolled: int = 0
) -> list[str]:
    """For a window: the pointer's verdict and block, and as many rows as there is room for."""
    heap = context.heap_at(pointer)
    layout, step, length = (
        heap.layout,
        heap.layout.line_size,
        row_length(terminal, len(hex(pointer)) + 1),
    )
    finding = check_pointer(layout, pointer, 1, heap.blocks_around(pointer))
    lines = [f"{finding.verdict.value}: {pointer:#x} (v{layout.version_of(pointer)})"]
    if finding.block:
        block = describe_block(finding.block, context.stacks(heap))
        lines[0] += f", {position(pointer, block)} {block_name(block)}"
        what, stack = ("allocated", block.allocated) if block.live else ("freed", block.freed)
        lines += [f"{what} at {frame_text(stack.origin)}"] if stack and stack.origin else []
    lines = [line[: terminal.width] for line in lines[: height - 1]]
    rows, own = height - len(lines), layout.offset_of(pointer) // step
    first = max(0, own // length - (rows - 1) // 2 + scrolled) * length
    start = (pointer & -step) - (own - first) * step
    found = heap.true_lines(start, rows * length)
    return [*lines, *_rows(terminal, layout, pointer, start, found, range(rows))]


@dataclass(frozen=True)
class HeapMap:
    terminal: Terminal
    sizes: dict[int, bytes]  # by slot size: each used slot's version, or 0 if its block is freed

    def _cell(self, versions: bytes, scaled: bool) -> str:
        if not scaled:
            return self.terminal.colorize(f"{versions[0]:X}", versions[0]) if versions[0] else "."
        live = len(versions) - versions.count(0)
        return _SHADES[(live > 0) + (2 * live >= len(versions)) + (live == len(versions))]

    def lines(self) -> Iterator[str]:
        if not self.sizes:
            yield "No block has been allocated."
            return
        length = max(8, (self.terminal.width - 2) // 8 * 8)
        any_scaled = False
        for size, versions in self.sizes.items():
            scale = -(-len(versions) // (length * _ROWS_A_SIZE))
            any_scaled |= scale > 1
            freed = versions.count(0)
            yield (
                f"{size:,}-byte slots: {len(versions) - freed:,} live, {freed:,} freed"
                + f"; {scale:,} to a mark" * (scale > 1)
            )
            starts = range(0, len(versions), scale)
            cells = [self._cell(versions[at : at + scale], scale > 1) for at in starts]
            for first in range(0, len(cells), length):
                yield "  " + "".join(cells[first : first + length])
        shades = ("# all live", "+ half or more", ": fewer") if any_scaled else ()
        digits = "2-E a live block's version, in hexadecimal"
        yield from wrapped(self.terminal, digits, ". freed", *shades)

    def json(self) -> Object:
        return {
            "slots": [
                {
                    "size": size,
                    "live": len(versions) - versions.count(0),
                    "freed": versions.count(0),
                    "versions": [version or VERSION_FREE for version in versions],
                }
                for size, versions in self.sizes.items()
            ]
        }


def _heap_map(context: Context, terminal: Terminal) -> HeapMap:
    index = SlotIndex(context.heap())
    parts = defaultdict(list)
    for span, first in zip(index.spans, index.first_slots, strict=False):
        parts[span.slot_size].append(index.live_versions[first : first + span.used])
    return HeapMap(terminal, {size: b"".join(parts[size]) for size in sorted(parts)})


def chosen(arguments: Arguments) -> tuple[Terminal, int]:
    """Where to draw, and how many lines."""
    terminal = Terminal.present()
    count = arguments.number_or(LINES, _DEFAULT_LINES)
    if LINES in arguments and not arguments.operand:
        raise AdidbgError("--lines needs an address", "try `adi colors --lines 64 EXPR`")
    if not 1 <= count <= _MOST_LINES:
        raise AdidbgError(f"cannot show {count:,} lines", f"give 1 to {_MOST_LINES:,}")
    return terminal._replace(colored=terminal.colored and PLAIN not in arguments), count


def run(context: Context, arguments: Arguments) -> Answer | HeapMap:
    terminal, count = chosen(arguments)
    if not arguments.operand:
        return _heap_map(context, terminal)
    pointer = context.address(arguments.operand)
    heap = context.heap_at(pointer)
    layout, step = heap.layout, heap.layout.line_size
    own = layout.offset_of(pointer) // step
    first = max(0, min(own - count // 2, layout.size // step - count))
    first &= -32 if count >= _DEFAULT_LINES else -1  # rows then start at round addresses
    start = (pointer & -step) - (own - first) * step
    found = heap.true_lines(start, count)
    fields: Object = {
        "address": hex(start),
        "pointer": hex(pointer),
        "pointer_version": layout.version_of(pointer),
        "lines": [line._asdict() for line in found],
    }
    lines = list(_line_map(terminal, layout, pointer, start, found))
    block = check_pointer(layout, pointer, 1, heap.blocks_around(pointer)).block
    unwritten = unwritten_in(heap, block, start, count * step)
    if block and unwritten is not None:
        fields["unwritten"] = ranges_json(unwritten)
        lines += _byte_map(terminal, block, layout.offset_of(pointer) - block.offset, unwritten)
    return Answer(lines, fields)


COMMAND = Command(
    name="colors",
    summary="Draw the versions of the lines around an address, or of the whole heap.",
    details=(
        "Each version has a colour and a number, so the map reads without colour too. It fits the\n"
        "terminal's width, or COLUMNS. NO_COLOR turns colour off, and FORCE_COLOR on.\n"
        "With --uninit, the bytes of the pointer's block follow: which were written, and which not."
    ),
    example="adi colors node",
    run=run,
    operand="[EXPR]",
    options=(LINES, PLAIN),
)
