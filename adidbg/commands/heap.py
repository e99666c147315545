"""`adi heap`."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import JSON, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.heap.census import Census, take_census
from adidbg.heap.explain import describe_block
from adidbg.model import Block, Frame
from adidbg.render.json import Object
from adidbg.render.text import frame_text
from adidbg.render.words import counted

PAGE = 40

FREED = Option("--freed", "list freed blocks whose memory has not been used again")
LIMIT = Option("--limit", f"list the newest N; the default is {PAGE}, and all in JSON", "N")


def _site(block: Block) -> Frame | None:
    return block.allocated.site if block.allocated else None


def _site_json(site: Frame | None) -> Object | None:
    return {"function": site.function, "file": site.file, "line": site.line} if site else None


def _state(block: Block) -> str:
    return "live" if block.live else "freed"


@dataclass(frozen=True)
class Listing:
    census: Census
    blocks: list[Block]

    def lines(self) -> Iterator[str]:
        census = self.census
        yield f"{counted(census.live_blocks, 'live block')}, {counted(census.live_bytes, 'byte')}"
        if self.blocks:
            yield f"{'block':>9}  {'address':<13}  {'size':>10}  version  state  site"
        for block in self.blocks:
            site = _site(block)
            yield (
                f"{f'#{block.serial}':>9}  {block.address:#x}  {block.size:>10,}"
                f"  {block.version:>7}  {_state(block):<5}  {frame_text(site) if site else '?'}"
            )
        if older := census.matching - len(self.blocks):
            yield f"and {counted(older, 'older block')}; --limit N lists more"

    def json(self) -> Object:
        return {
            "live_blocks": self.census.live_blocks,
            "live_bytes": self.census.live_bytes,
            "omitted": self.census.matching - len(self.blocks),
            "blocks": [
                {
                    "serial": block.serial,
                    "address": hex(block.address),
                    "size": block.size,
                    "version": block.version,
                    "state": _state(block),
                    "site": _site_json(_site(block)),
                }
                for block in self.blocks
            ],
        }


def run(context: Context, arguments: Arguments) -> Listing:
    limit = arguments.number(LIMIT)
    if limit is None and JSON not in arguments:
        limit = PAGE
    heap = context.heap()
    census = take_census(heap, freed=FREED in arguments, limit=limit)
    stacks = context.stacks(heap)
    return Listing(census, [describe_block(block, stacks) for block in census.blocks])


COMMAND = Command(
    name="heap",
    summary="List the heap's blocks.",
    details="Gives the totals, then each block with its stamped address and allocation site.",
    example="adi heap --limit 10",
    run=run,
    options=(FREED, LIMIT),
)
