"""`adi refs`: lists the pointers to a block."""

from collections.abc import Iterator

from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import search
from adidbg.errors import AdidbgError
from adidbg.heap.diagnose import check_pointer
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.state import HeapState
from adidbg.model import Block, References, Verdict
from adidbg.render.json import block_json
from adidbg.render.references import reference_lines, references_json
from adidbg.render.text import block_name
from adidbg.render.words import counted

LISTED = 40
LIMIT = Option("--limit", f"list N pointers; the default is {LISTED}, and all in JSON", "N")


def _lines(block: Block, references: References) -> Iterator[str]:
    held = references.held
    text = f"{counted(held, 'pointer') if held else 'No pointer'} to"
    if block.live:
        yield f"{text} {block_name(block)}" + ":" * bool(held)
    else:
        stale = any(each.verdict is Verdict.STALE for each in references.found)
        all_are = f", now {'STALE' if stale else 'DANGLING'}:" * bool(held)
        yield f"{text} the freed {block_name(block)}{all_are}"
    yield from reference_lines(references, block, "--limit N lists them")


def block_at(heap: HeapState, address: int) -> SlotBlock:
    """The one that the pointer was made for."""
    block = check_pointer(heap.layout, address, 1, heap.blocks_around(address)).block
    if block is None:
        raise AdidbgError(
            f"{address:#x} leads to no block that is remembered",
            "`adi check` on it says why, and `adi heap` lists the blocks",
        )
    return block


def referrers(context: Context, address: int, limit: int | None) -> tuple[Block, References]:
    heap = context.heap()
    block, pointers = block_at(heap, address), search(context, heap)
    found = pointers.to_block(block, limit)
    return pointers.objects.describe(block), found


def run(context: Context, arguments: Arguments) -> Answer:
    limit = arguments.limit(LIMIT, LISTED)
    context.heap()
    block, found = referrers(context, context.address(arguments.operand), limit)
    return Answer(_lines(block, found), {"block": block_json(block), **references_json(found)})


COMMAND = Command(
    name="refs",
    summary="List the pointers to a block, wherever they are held.",
    details=(
        "Searches registers, locals, globals, live blocks and the program's own mappings, and\n"
        "names them through fields, containers and smart pointers. For a live block, the stale\n"
        "pointers to its memory are listed too."
    ),
    example="adi refs node",
    run=run,
    operand="EXPR",
    options=(LIMIT,),
    walks_heap=True,
)
