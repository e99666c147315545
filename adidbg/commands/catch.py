"""`adi catch`: stops at the allocation or the free of a block."""

from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context, serial_in
from adidbg.engines.manager import MOST_CATCHES, Catches
from adidbg.errors import AdidbgError
from adidbg.heap.queries import find_block

DELETE = Option("--delete", "remove this catchpoint, or with none named, all")


def _too_late(context: Context, event: str, serial: int) -> str | None:
    heap = context.find_heap()
    block = find_block(heap, serial) if heap else None
    if block and (event == "alloc" or not block.live):
        past = "allocated" if event == "alloc" else "freed"
        return f"Block #{serial} has been {past} already; `run` the program again to stop there."
    return None


def _change(context: Context, catches: Catches, operand: str, *, delete: bool) -> str | None:
    event, _, expression = (part.strip() for part in operand.partition(" "))
    if event not in ("alloc", "free") or not expression:
        raise AdidbgError(
            "`adi catch` takes `alloc` or `free`, and a block", "try `adi catch alloc '#41'`"
        )
    serial = serial_in(expression)
    if serial == 0:
        raise AdidbgError("there is no block #0", "the first is #1")
    serial = serial or context.block(expression).serial
    serials = catches.allocs if event == "alloc" else catches.frees
    if delete:
        serials.discard(serial)
        return None
    if serial not in serials and len(catches.allocs) + len(catches.frees) >= MOST_CATCHES:
        raise AdidbgError(
            f"there are {MOST_CATCHES} catchpoints already", "remove some with `adi catch --delete`"
        )
    serials.add(serial)
    return _too_late(context, event, serial)


def run(context: Context, arguments: Arguments) -> Answer:
    catches, note = context.catches, None
    if catches is None:
        raise AdidbgError("a core allocates nothing", "`run` the program in a debugger")
    manager = context.manager() if context.find_heap() else None
    if arguments.operand:
        note = _change(context, catches, arguments.operand, delete=DELETE in arguments)
    elif DELETE in arguments:
        catches.allocs.clear()
        catches.frees.clear()
    if manager:
        manager.subscribe()
    elif arguments.operand and not context.session.on:
        note = "Checking is off, so nothing is caught until `adi start`."
    allocs, frees = sorted(catches.allocs), sorted(catches.frees)
    lines = [f"Will stop at the allocation of block #{each}." for each in allocs]
    lines += [f"Will stop at the free of block #{each}." for each in frees]
    lines = lines or ["No allocation or free is being caught."]
    return Answer([*lines, note] if note else lines, {"alloc": allocs, "free": frees, "note": note})


COMMAND = Command(
    name="catch",
    summary="Stop when a block is allocated, or freed.",
    details=(
        "The stop comes just after the call, in the caller's frame. Catchpoints go by serial\n"
        "number and last from run to run, so '#N' may be given before the block exists. Threads\n"
        "that race for blocks can change the numbers. With no operand, lists the catchpoints."
    ),
    example="adi catch alloc '#41'",
    run=run,
    operand="[alloc|free EXPR]",
    options=(DELETE,),
    words={"": ("alloc", "free")},
)
