"""`adi history`: lists the blocks that have had an address."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command
from adidbg.commands.context import Context
from adidbg.heap.explain import describe_block
from adidbg.heap.pools import pool_block
from adidbg.model import Block
from adidbg.render.json import Object, block_json
from adidbg.render.text import block_lines
from adidbg.render.words import counted


@dataclass(frozen=True)
class History:
    address: int
    pointer_version: int | None
    blocks: tuple[Block, ...]  # newest first
    complete: bool  # otherwise there may have been older ones

    def lines(self) -> Iterator[str]:
        if not self.blocks:
            yield f"No block has had the memory at {self.address:#x}."
            return
        verb = "has" if len(self.blocks) == 1 else "have"
        yield (
            f"{counted(len(self.blocks), 'block')} {verb} had the memory at {self.address:#x}"
            + (", newest first:" if len(self.blocks) > 1 else ":")
        )
        for block in self.blocks:
            first, *rest = block_lines(block, f"{block.state} ")
            mark = "  <- the pointer's version" * (block.version == self.pointer_version)
            yield first.lstrip() + mark
            yield from rest
        if not self.complete:
            yield "Any older ones are forgotten; a higher --history keeps more."

    def json(self) -> Object:
        return {
            "address": hex(self.address),
            "pointer_version": self.pointer_version,
            "complete": self.complete,
            "blocks": [block_json(block, self.address) for block in self.blocks],
        }


def history_of(context: Context, address: int) -> History:
    heap = context.heap_at(address)
    offset = heap.layout.offset_of(address)
    blocks = heap.history_at(offset)
    stacks = context.stacks(heap)
    complete = not blocks or blocks[-1].age < blocks[-1].depth
    if pooled := [pool_block(heap.layout, each) for each in heap.pool_index.at(offset)]:
        blocks = sorted(blocks + pooled, key=lambda block: -block.serial)
        complete = complete and not heap.header.pool_blocks_dropped
    described = tuple(describe_block(block, stacks) for block in blocks)
    return History(address, heap.layout.version_of(address), described, complete)


def run(context: Context, arguments: Arguments) -> History:
    return history_of(context, context.address(arguments.operand))


COMMAND = Command(
    name="history",
    summary="List every remembered block that has had an address.",
    details="Newest first, each with the stacks that allocated and freed it.",
    example="adi history node",
    run=run,
    operand="EXPR",
)
