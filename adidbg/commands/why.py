"""`adi why`: gives the paths from the roots to a live block."""

from collections.abc import Iterator

from adidbg.commands.command import Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.refs import block_at
from adidbg.commands.roots import search
from adidbg.errors import AdidbgError
from adidbg.heap.objects.names import Name
from adidbg.heap.root_paths import PathSearch, Reasons, RootPath
from adidbg.render.json import Object, block_json
from adidbg.render.references import name_notes, origin_text, place_json, place_text
from adidbg.render.text import block_name, type_text
from adidbg.render.words import counted, printable

LISTED = 10
LIMIT = Option("--limit", f"give N paths; the default is {LISTED}", "N")

_NAME_WIDTH = 40


def _named(name: Name) -> str:
    return printable(name.text) + "".join(
        f" ({note})" for note in name_notes(name.role, name.guess)
    )


def _path_lines(path: RootPath, shown: set[int]) -> Iterator[str]:
    """It ends at the first block that is `shown` on the way of an earlier path."""
    *earlier, _ = path.steps
    joins = next((n for n, step in enumerate(earlier) if step.block.serial in shown), len(earlier))
    steps = path.steps[: joins + 1]
    shown.update(step.block.serial for step in steps)
    yield f"  {place_text(path.root)}:"
    width = min(max(len(_named(step.name)) for step in steps), _NAME_WIDTH)
    for name, block, skipped in steps:
        if skipped:
            yield f"    ... {counted(skipped, 'more step')}"
        kind = f" [{type_text(block)}]" if block.type else ""
        yield f"    {_named(name):<{width}}  -> block #{block.serial}{kind}{origin_text(block)}"
    if joins < len(earlier):
        yield "    and on from there as above"


def _lines(reasons: Reasons) -> Iterator[str]:
    block, paths = reasons.block, reasons.paths
    subject = block_name(block) + (f" [{type_text(block)}]" if block.type else "")
    if not block.live:
        yield f"{subject} is not alive: it was freed; `adi refs` lists the pointers still held"
        return
    if not paths:
        held = "only lost blocks point to it" if reasons.holders else "nothing points to it"
        yield f"{subject} is leaked: {held}; `adi leaks` lists all such"
    elif paths[0].root.leftover:
        yield (
            f"{subject} is reached from no known variable, only from registers or stack slots:"
            " a library may be using it, or they are leftover copies"
        )
    else:
        yield f"{subject} is reached from {counted(len(paths) + reasons.omitted, 'root')}"
    shown: set[int] = set()
    for path in paths:
        yield from _path_lines(path, shown)
    if reasons.omitted:
        yield f"  and from {reasons.omitted:,} more; --limit N gives them"
    if reasons.others:
        yield f"  {'also ' * bool(paths)}held by {', '.join(map(_named, reasons.others))}"
    if reasons.unreadable:
        yield f"  ({counted(reasons.unreadable, 'byte')} could not be read, and may lead to it)"


def _name_json(name: Name) -> Object:
    return {"name": name.text, "role": name.role and name.role.value, "guess": name.guess}


def _json(reasons: Reasons) -> Object:
    return {
        "block": block_json(reasons.block),
        "reachable": bool(reasons.paths),
        "paths": [
            [
                {**_name_json(name), "block": block_json(block), "skipped": skipped}
                for name, block, skipped in path.steps
            ]
            for path in reasons.paths
        ],
        "roots": [place_json(path.root) for path in reasons.paths],
        "omitted": reasons.omitted,
        "leftovers": reasons.leftovers,
        "other_holders": [_name_json(name) for name in reasons.others],
        "unreadable_bytes": reasons.unreadable,
    }


def reasons_for(context: Context, address: int, limit: int) -> Reasons:
    if limit < 1:
        raise AdidbgError(f"a limit of {limit} gives no path", "give 1 or more")
    heap = context.heap()
    block, pointers = block_at(heap, address), search(context, heap)
    if block.live:
        return PathSearch(pointers, block).reasons(limit)
    return Reasons(pointers.objects.described([block])[0])


def run(context: Context, arguments: Arguments) -> Answer:
    limit = arguments.number_or(LIMIT, LISTED)
    context.heap()
    reasons = reasons_for(context, context.address(arguments.operand), limit)
    return Answer(_lines(reasons), _json(reasons))


COMMAND = Command(
    name="why",
    summary="Say why a block is still alive: the paths to it from globals and locals.",
    details=(
        "Gives the shortest path from each variable that reaches the block, named through fields,\n"
        "containers and smart pointers. Of equally short ones, it takes one that ends in an owner."
    ),
    example="adi why session",
    run=run,
    operand="EXPR",
    options=(LIMIT,),
    walks_heap=True,
)
