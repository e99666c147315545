"""`adi examine`: shows lines' versions, with the syntax and output that gdb has for SPARC."""

from collections.abc import Iterator, Sequence

from adidbg.commands.command import COUNT, Answer, Arguments, Command
from adidbg.commands.context import Context
from adidbg.errors import AdidbgError
from adidbg.heap.state import HeapState
from adidbg.model import Line
from adidbg.render.json import Object

_MOST_BYTES = 64 << 20
_ROW = 8


def rows(address: int, line_size: int, versions: Sequence[int | None]) -> Iterator[str]:
    for first in range(0, len(versions), _ROW):
        row = versions[first : first + _ROW]
        cells = ("-" if version is None else f"{version:X}" for version in row)
        yield f"{address + first * line_size:#x}:\t{' '.join(cells)}"


def byte_count(arguments: Arguments, verb: str) -> int:
    size = arguments.number_or(COUNT, 1)
    if not 1 <= size <= _MOST_BYTES:
        raise AdidbgError(f"cannot {verb} {size:,} bytes", f"give 1 to {_MOST_BYTES:,}")
    return size


def lines_over(heap: HeapState, address: int, size: int) -> list[Line]:
    line_size = heap.layout.line_size
    return heap.true_lines(address, -(-(address % line_size + size) // line_size))


def versions_over(heap: HeapState, address: int, size: int) -> Answer:
    lines, first = lines_over(heap, address, size), address & -heap.layout.line_size
    versions, valid = [line.version for line in lines], [line.valid for line in lines]
    fields: Object = {"address": hex(first), "versions": versions, "valid_bytes": valid}
    return Answer(rows(first, heap.layout.line_size, versions), fields)


def run(context: Context, arguments: Arguments) -> Answer:
    size = byte_count(arguments, "examine")
    address = context.address(arguments.operand)
    return versions_over(context.heap_at(address), address, size)


COMMAND = Command(
    name="examine",
    summary="Show the version of each 64-byte line over N bytes.",
    details=(
        "One hexadecimal digit a line, as gdb gives them on SPARC: 1 is free, and - is a line\n"
        "that no block has had. N is 1 unless given. On a core with only Arm's tags, a digit\n"
        "is the tag of 16 bytes."
    ),
    example="adi examine/256 buffer",
    run=run,
    operand="EXPR",
    counted=True,
    alias="x",
)
