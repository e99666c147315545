"""`adi refs`: lists the pointers to a block."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import search
from adidbg.errors import AdidbgError
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.explain import describe_block
from adidbg.model import Block, References, Verdict
from adidbg.render.json import Object, block_json
from adidbg.render.references import reference_lines, references_json
from adidbg.render.text import block_name
from adidbg.render.words import counted

LISTED = 40
LIMIT = Option("--limit", f"list N pointers; the default is {LISTED}, and all in JSON", "N")


@dataclass(frozen=True)
class Referrers:
    block: Block
    references: References

    def lines(self) -> Iterator[str]:
        held = self.references.held
        text = f"{counted(held, 'pointer') if held else 'No pointer'} to"
        if self.block.live:
            yield f"{text} {block_name(self.block)}" + ":" * bool(held)
        else:
            found = self.references.found
            stale = any(each.verdict is Verdict.STALE for each in found)
            all_are = f", now {'STALE' if stale else 'DANGLING'}:" * bool(held)
            yield f"{text} the freed {block_name(self.block)}{all_are}"
        yield from reference_lines(self.references, self.block, "--limit N lists them")

    def json(self) -> Object:
        return {"block": block_json(self.block), **references_json(self.references)}


def referrers(context: Context, address: int, limit: int | None) -> Referrers:
    heap = context.heap()
    block = check_pointer(heap.layout, address, 1, heap.blocks_around(address)).block
    if block is None:
        raise AdidbgError(
            f"{address:#x} leads to no block that is remembered",
            "`adi check` on it says why, and `adi heap` lists the blocks",
        )
    found = search(context, heap).to_block(block, limit)
    return Referrers(describe_block(block, context.stacks(heap)), found)


def run(context: Context, arguments: Arguments) -> Referrers:
    limit = arguments.limit(LIMIT, LISTED)
    context.heap()
    return referrers(context, context.address(arguments.operand), limit)


COMMAND = Command(
    name="refs",
    summary="List the pointers to a block, wherever they are held.",
    details=(
        "Searches registers, locals, globals, live blocks and the program's own mappings, and\n"
        "names variables and fields where debug information allows. For a live block, the stale\n"
        "pointers to its memory are listed too."
    ),
    example="adi refs node",
    run=run,
    operand="EXPR",
    options=(LIMIT,),
)
