"""`adi catch`: stops at an allocation, at a free, or where a pointer starts to dangle."""

import re
from collections.abc import Callable

from adidbg import arch
from adidbg.catch.blocks import BlockCatch, BlockTracker
from adidbg.catch.catches import MOST_CATCHES, Catches
from adidbg.catch.catchpoint import NOUNS, Catchpoint, FilterCatch, Scope
from adidbg.catch.stale import StaleCatch
from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context, serial_in
from adidbg.commands.heap import SITE, SIZE, size_range
from adidbg.engines.alloc_events import ANY_SIZE
from adidbg.errors import AdidbgError
from adidbg.heap.evidence import RawStack
from adidbg.heap.explain import describe_block
from adidbg.heap.identity import StackMatch, StackTest, count_at_stack, site_depth
from adidbg.heap.queries import find_block
from adidbg.heap.sites import is_from
from adidbg.heap.state import HeapState
from adidbg.host import Launcher
from adidbg.render.json import Object
from adidbg.render.words import printable

DELETE = Option("--delete", "remove this catchpoint, or with none named, all")

# A variable, or a part of one that no pointer leads to.
_STATIC_PATH = re.compile(r"([A-Za-z_][\w:]*)(?:\.\w+|\[\d+\])*")


def _misuse() -> AdidbgError:
    return AdidbgError(
        "`adi catch` takes `stale` and a pointer, or `alloc` or `free` and either a block or"
        " --site and --size",
        "try `adi catch alloc '#41'`",
    )


def _at_site(context: Context, pattern: str) -> StackTest:
    def test(raw: RawStack, heap: HeapState) -> StackMatch:
        stack = context.resolver.resolve_allocation(raw, heap.modules)
        return StackMatch(is_from(stack, pattern), site_depth(raw, stack))

    return test


def _on_block(context: Context, event: str, serial: int) -> tuple[Catchpoint, str | None]:
    heap, error = context.find_heap(), context.session.last_error
    if heap and (found := find_block(heap, serial)):
        block = describe_block(found, context.stacks(heap))
        tracker = BlockTracker(block, count_at_stack(heap, block), present=True)
    elif not heap and error and error.blame.block and error.blame.block.serial == serial:
        block = error.blame.block
        tracker = BlockTracker(block, context.session.catches.counts.get(block), present=False)
    else:
        return BlockCatch(event, serial, None), None
    past = "allocated" if event == "alloc" else "freed"
    note = f"Block #{serial} has been {past} already; `run` the program again to stop there."
    too_late = heap and (event == "alloc" or not block.live)
    return BlockCatch(event, serial, tracker), note if too_late else None


def _on_pointer(
    context: Context, launcher: Launcher, expression: str
) -> tuple[Catchpoint, str | None]:
    if context.session.emulation:
        raise AdidbgError(
            "`adi catch stale` does not work with --emulator, which has no watchpoints",
            f"`adi catch free {expression}` stops at its block's free",
        )
    point = StaleCatch(expression)
    if not context.find_heap():
        path = _STATIC_PATH.fullmatch(expression)
        if not (path and launcher.has_static(path[1])):
            raise AdidbgError(
                f"`{expression}` is no global of the program's, and no checked process is running",
                "stop the program where `print` can show it, and catch it there",
            )
        return point, None
    process, control = context.process(), context.manager().control
    address = process.host.place_of(expression)
    if address % arch.WORD_SIZE:
        raise AdidbgError(
            f"`{expression}` is not aligned, so no watchpoint can cover it",
            f"`adi catch free {expression}` stops at its block's free",
        )
    if not control.spare_watchpoints():
        raise AdidbgError(
            f"watchpoints have run out: the processor has {arch.DEBUG_REGISTERS}",
            "remove one with `adi catch --delete`, or one of the debugger's own",
        )
    block = point.place(
        Scope(process.host, control, process.engine, lambda: context.resolver), address
    )
    if block is None or block.live:
        return point, None
    again = "`run` the program again to stop where that began"
    instead = "catch it earlier in the next run, or try `adi rerun free`"
    return point, f"It dangles already; {again if point.lasts else instead}."


def _change(context: Context, launcher: Launcher, arguments: Arguments) -> str | None:
    points = context.session.catches.points
    event, _, expression = (part.strip() for part in arguments.operand.partition(" "))
    site, size = arguments.text(SITE), arguments.text(SIZE)
    filtered = site is not None or size is not None
    make: Callable[[], tuple[Catchpoint, str | None]]
    if event == "stale" and expression and not filtered:
        same = StaleCatch(expression).describe()
        make = lambda: _on_pointer(context, launcher, expression)  # noqa: E731
    elif event not in NOUNS or bool(expression) == filtered:
        raise _misuse()
    elif filtered:
        stack = None if site is None else _at_site(context, site)
        chosen = FilterCatch(
            event, site, size, stack, ANY_SIZE if size is None else size_range(size)
        )
        same, make = chosen.describe(), lambda: (chosen, None)
    else:
        if (serial := serial_in(expression)) == 0:
            raise AdidbgError("there is no block #0", "the first is #1")
        number = serial or context.block(expression).serial
        same = BlockCatch(event, number, None).describe()
        make = lambda: _on_block(context, event, number)  # noqa: E731
    others = [each for each in points if each.describe() != same]
    if DELETE in arguments:
        points[:] = others
        return None
    if len(others) >= MOST_CATCHES:
        raise AdidbgError(
            f"there are {MOST_CATCHES} catchpoints already", "remove some with `adi catch --delete`"
        )
    point, note = make()
    points[:] = [*others, point]
    return note


def _json(catches: Catches) -> Object:
    points = catches.points
    blocks = [each for each in points if isinstance(each, BlockCatch)]
    fields: Object = {
        event: sorted(each.serial for each in blocks if each.event == event) for event in NOUNS
    }
    fields["filters"] = [
        {"event": each.event, "site": each.site, "size": each.size}
        for each in points
        if isinstance(each, FilterCatch)
    ]
    fields["stale"] = [each.expression for each in points if isinstance(each, StaleCatch)]
    return fields


def run(context: Context, arguments: Arguments) -> Answer:
    catches, note = context.session.catches, None
    if context.launcher is None:
        raise AdidbgError("a core allocates nothing", "`run` the program in a debugger")
    manager = context.manager() if context.find_heap() else None
    catches.drop_ended()
    if arguments.operand:
        note = _change(context, context.launcher, arguments)
    elif SITE in arguments or SIZE in arguments:
        raise _misuse()
    elif DELETE in arguments:
        catches.clear()
    if manager:
        manager.subscribe()
    elif arguments.operand and not context.session.on:
        note = "Checking is off, so nothing is caught until `adi start`."
    lines = [printable(each.describe()) for each in catches.points]
    lines = lines or ["No allocation or free is being caught."]
    return Answer([*lines, note] if note else lines, _json(catches) | {"note": note})


COMMAND = Command(
    name="catch",
    summary="Stop when a block is allocated or freed, or when a pointer starts to dangle.",
    details=(
        "`alloc` and `free` take one block, or any that fits --site and --size. The stop comes\n"
        "just after the call, in the caller's frame. `stale` takes a pointer variable or field,\n"
        "and stops when its block is freed or a dangling value is stored in it. Catchpoints last\n"
        "from run to run, and warn if a run has diverged. With no operand, lists them."
    ),
    example="adi catch stale node->next",
    run=run,
    operand="[alloc|free|stale [EXPR]]",
    options=(SITE, SIZE, DELETE),
    options_last=True,
    words={"": ("alloc", "free", "stale")},
)
