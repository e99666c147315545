"""`adi watch`: puts hardware watchpoints on a block's edges."""

from adidbg.abi.pools import PoolFlag
from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.engines.alloc_events import Allocation
from adidbg.errors import AdidbgError
from adidbg.heap.evidence import SlotBlock
from adidbg.heap.pools import pool_block
from adidbg.heap.state import HeapState
from adidbg.render.words import counted

DELETE = Option("--delete", "stop watching this block, or with none named, all")
_PLACES = {"before": "before", "after": "after", "freed": "at the start of freed"}


def _is_untagged(heap: HeapState, block: SlotBlock) -> bool:
    records = heap.pool_index.at(block.offset)
    return any(
        each.flags & PoolFlag.UNTAGGED and pool_block(heap.layout, each).serial == block.serial
        for each in records
    )


def run(context: Context, arguments: Arguments) -> Answer:
    manager = context.checking_manager()
    watch_engine = manager.watch_engine
    block = context.block(arguments.operand) if arguments.operand else None
    if DELETE in arguments:
        for serial in [block.serial] if block else list(watch_engine.chosen):
            watch_engine.chosen.pop(serial, None)
    elif block:
        if block.pool and _is_untagged(context.heap(), block):
            raise AdidbgError(
                f"block #{block.serial} is in a pool that could not be tagged, so no watchpoint"
                " can tell its good accesses from bad ones",
                "`adi status` gives the reason",
            )
        watch_engine.choose(Allocation(block.serial, block.address, block.size), block.live)
    watch_engine.arrange()
    manager.subscribe()
    lines, rows = [], []
    for each in watch_engine.watchpoints:
        serial, edge, start, size = each.block.serial, each.edge.value, each.span[0], len(each.span)
        place = f"{_PLACES[edge]} block #{serial}, at {start:#x}"
        lines.append(f"Watching {counted(size, 'byte')} {place}.")
        rows.append({"serial": serial, "edge": edge, "address": hex(start), "size": size})
    for serial in watch_engine.starved:
        advice = "delete one of the debugger's own"
        lines.append(f"Watchpoints have run out for block #{serial}; {advice}.")
    if not rows:
        lines.append("No block is being watched.")
    return Answer(lines, {"watchpoints": rows, "starved": watch_engine.starved})


COMMAND = Command(
    name="watch",
    summary="Put hardware watchpoints on a block's edges, and on its start once it is freed.",
    details=(
        "Stops just after a bad access, and at no other. A live block takes two of the four\n"
        "watchpoints and a freed one takes one; each covers up to 8 bytes. With no operand, lists\n"
        "what is watched."
    ),
    example="adi watch buffer",
    run=run,
    operand="[EXPR]",
    options=(DELETE,),
)
