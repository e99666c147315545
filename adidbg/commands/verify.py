"""`adi check` without an argument: audits the whole heap."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from adidbg.abi.state import VERSION_FREE
from adidbg.commands.context import Context
from adidbg.commands.roots import search
from adidbg.heap.explain import describe_block
from adidbg.heap.verify import damaged_padding, shadow_mismatches
from adidbg.model import Block, Line, References
from adidbg.render.json import Object, block_json
from adidbg.render.references import reference_lines, references_json
from adidbg.render.text import block_lines, block_name, position
from adidbg.render.words import counted


@dataclass(frozen=True)
class WrongLine:
    """The shadow disagrees with a block's record."""

    address: int
    found: Line
    expected: Line
    block: Block


def _line(line: Line) -> str:
    if line.version in (None, VERSION_FREE):
        return "free" if line.version else "never used"
    return f"v{line.version} for {counted(line.valid, 'byte')}"


@dataclass(frozen=True)
class Audit:
    live_blocks: int
    errors: int  # distinct ones, so far
    wrong_lines: tuple[WrongLine, ...]
    wrong_blocks: int  # how many `wrong_lines` would have without a limit
    dangling: References
    padding: tuple[tuple[int, Block], ...] = ()  # the first changed byte beside a guarded block

    @property
    def ok(self) -> bool:
        return not (self.wrong_blocks or self.dangling.held or self.padding)

    def lines(self) -> Iterator[str]:
        held = self.dangling.held
        shadow = counted(self.wrong_blocks, "block")
        shadow = f"disagrees with {shadow}" if self.wrong_blocks else "agrees with every block"
        yield (
            f"{counted(self.live_blocks, 'live block')}; the shadow {shadow};"
            f" {counted(held, 'dangling pointer') if held else 'no dangling pointer'}"
        )
        for address, block in self.padding:
            yield from block_lines(
                block, f"ABW: padding was overwritten {position(address, block)} "
            )
        if self.wrong_lines:
            yield "  wrong versions, from `adi assign`, a wild write or a thread stopped in malloc:"
        for each in self.wrong_lines:
            yield (
                f"    {each.address:#x} is {_line(each.found)}, not {_line(each.expected)},"
                f" in {each.block.state} {block_name(each.block)}"
            )
        if rest := self.wrong_blocks - len(self.wrong_lines):
            yield f"    and {rest:,} more; --limit N lists them"
        if held:
            yield "  pointers to freed blocks, each harmless until it is used:"
        yield from reference_lines(self.dangling, None, "--limit N lists them")
        if self.errors:
            yield f"  {counted(self.errors, 'error')} so far; `adi errors` has the list"

    def json(self) -> Object:
        return {
            "ok": self.ok,
            "live_blocks": self.live_blocks,
            "errors": self.errors,
            "wrong_blocks": self.wrong_blocks,
            "wrong_lines": [
                {
                    "address": hex(each.address),
                    "found": each.found._asdict(),
                    "expected": each.expected._asdict(),
                    "block": block_json(each.block, each.address),
                }
                for each in self.wrong_lines
            ],
            "padding": [block_json(block, address) for address, block in self.padding],
            "dangling": references_json(self.dangling),
        }


def audit(context: Context, limit: int | None) -> Audit:
    heap = context.heap()
    searcher, stacks = search(context, heap), context.stacks(heap)
    mismatches = shadow_mismatches(searcher.index, context.process().host)
    padding = islice(damaged_padding(searcher.index, context.process().host), limit)
    wrong = tuple(
        WrongLine(each.address, each.found, each.expected, describe_block(each.block, stacks))
        for each in islice(mismatches, limit)
    )
    return Audit(
        live_blocks=searcher.index.live.count(1),
        errors=len(context.report().errors),
        wrong_lines=wrong,
        wrong_blocks=len(wrong) + sum(1 for _ in mismatches),
        dangling=searcher.dangling(limit),
        padding=tuple((address, describe_block(block, stacks)) for address, block in padding),
    )
