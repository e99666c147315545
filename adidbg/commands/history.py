"""`adi history`: lists the blocks that have had an address."""

from collections.abc import Iterator, Sequence

from adidbg.commands.command import FULL_STACKS, Answer, Arguments, Command
from adidbg.commands.context import Context
from adidbg.heap.explain import describe_block
from adidbg.heap.pools import pool_block
from adidbg.model import Block
from adidbg.render.json import Object, block_json
from adidbg.render.text import block_lines
from adidbg.render.words import counted


def _lines(blocks: Sequence[Block], address: int, version: int | None) -> Iterator[str]:
    if not blocks:
        yield f"No block has had the memory at {address:#x}."
        return
    verb = "has" if len(blocks) == 1 else "have"
    order = ", newest first" * (len(blocks) > 1)
    yield f"{counted(len(blocks), 'block')} {verb} had the memory at {address:#x}{order}:"
    for block in blocks:
        first, *rest = block_lines(block, f"{block.state} ")
        yield first.lstrip() + "  <- the pointer's version" * (block.version == version)
        yield from rest


def history_of(context: Context, address: int) -> tuple[tuple[Block, ...], bool]:
    """The blocks, newest first, and whether it is sure that there were no older ones."""
    heap = context.heap_at(address)
    offset = heap.layout.offset_of(address)
    blocks = heap.history_at(offset)
    stacks = context.stacks(heap)
    complete = not blocks or blocks[-1].age < blocks[-1].depth
    if pooled := [pool_block(heap.layout, each) for each in heap.pool_index.at(offset)]:
        blocks = sorted(blocks + pooled, key=lambda block: -block.serial)
        complete = complete and not heap.header.pool_blocks_dropped
    return tuple(describe_block(block, stacks) for block in blocks), complete


def run(context: Context, arguments: Arguments) -> Answer:
    address = context.address(arguments.operand)
    blocks, complete = history_of(context, address)
    version = context.heap().layout.version_of(address)
    lines = list(_lines(blocks, address, version))
    if blocks and not complete:
        lines.append("Any older ones are forgotten; a higher --history keeps more.")
    fields: Object = {"address": hex(address), "pointer_version": version, "complete": complete}
    return Answer(lines, fields | {"blocks": [block_json(block, address) for block in blocks]})


COMMAND = Command(
    name="history",
    summary="List every remembered block that has had an address.",
    details="Newest first, each with the stacks that allocated and freed it.",
    example="adi history node",
    run=run,
    operand="EXPR",
    options=(FULL_STACKS,),
)
