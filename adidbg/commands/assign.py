"""`adi assign`: sets lines' versions, with the syntax that gdb has for SPARC."""

import struct

from adidbg.commands.command import Answer, Arguments, Command, parse_number
from adidbg.commands.context import Context
from adidbg.commands.examine import byte_count, lines_over, versions_over
from adidbg.errors import AdidbgError

_EXAMPLE = "adi assign/128 buffer = 7"


def run(context: Context, arguments: Arguments) -> Answer:
    expression, equals, value = (part.strip() for part in arguments.operand.rpartition("="))
    if not (expression and equals):
        raise AdidbgError("`adi assign` needs EXPR = VERSION", f"try `{_EXAMPLE}`")
    version = parse_number(value, "VERSION")
    if version > 15:
        raise AdidbgError(f"there is no version {version}", "give 0 to 15")
    size = byte_count(arguments, "assign to")
    context.manager()
    address = context.address(expression)
    heap, host = context.heap_at(address), context.process().host
    layout = heap.layout
    lines = lines_over(heap, address, size)
    if any(line.version is None for line in lines):
        raise AdidbgError(
            "no block has had some of those lines", f"`adi examine/{size}` shows which, as -"
        )
    first = layout.offset_of(address) // layout.line_size
    entries = [layout.encode_line(version, line.valid or layout.line_size) for line in lines]
    # The line before may allow an access that crosses into these.
    (before,) = heap.lines(address - layout.line_size, 1)
    if first and before.version is not None:
        first -= 1
        entries.insert(0, layout.encode_line(before.version, before.valid))
    host.write(heap.header.shadow + 2 * first, struct.pack(f"<{len(entries)}H", *entries))
    return versions_over(heap, address, size)


COMMAND = Command(
    name="assign",
    summary="Give a version to each 64-byte line over N bytes.",
    details=(
        "Pointers of any other version then fail there; 0 and 15 match every pointer. A block's\n"
        "end stays exact, and its record is unchanged. The next malloc or free there resets it."
    ),
    example=_EXAMPLE,
    run=run,
    operand="EXPR = VERSION",
    counted=True,
    alias="a",
)
