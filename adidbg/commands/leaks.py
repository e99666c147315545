"""`adi leaks`: lists unreachable blocks."""

from collections.abc import Iterator

from adidbg.commands.command import FULL_STACKS, Answer, Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import objects_of
from adidbg.heap.leaks import TYPING_STEPS, Leakage, find_leaks
from adidbg.render.json import Object, leak_json
from adidbg.render.text import leak_lines
from adidbg.render.words import counted

LISTED = 20
LIMIT = Option("--limit", f"show N sites; the default is {LISTED}, and all in JSON", "N")


def _amount(total: dict[str, int]) -> str:
    return f"{counted(total['bytes'], 'byte')} in {counted(total['blocks'], 'block')}"


def _lost(found: Leakage, *, direct: bool) -> dict[str, int]:
    leaks = [leak for leak in found.leaks if leak.direct == direct]
    return {"bytes": sum(leak.size for leak in leaks), "blocks": sum(leak.blocks for leak in leaks)}


def leakage(context: Context) -> Leakage:
    heap = context.heap()
    return find_leaks(objects_of(context, heap, TYPING_STEPS), context.report().command)


def run(context: Context, arguments: Arguments) -> Answer:
    limit = arguments.limit(LIMIT, LISTED)
    found = leakage(context)
    shown = found.leaks[:limit]
    omitted = len(found.leaks) - len(shown)
    direct, indirect = _lost(found, direct=True), _lost(found, direct=False)
    reachable = {"bytes": found.reachable_bytes, "blocks": found.reachable_blocks}

    def lines() -> Iterator[str]:
        for number, leak in enumerate(shown, 1):
            yield from leak_lines(leak, f"LEAK {number}")
        if omitted:
            yield f"and {counted(omitted, 'more site')}; --limit N shows them"
        lost = f"Lost directly: {_amount(direct)}; indirectly: {_amount(indirect)}"
        yield f"{lost if found.leaks else 'No leaks'}; reachable: {_amount(reachable)}"
        if found.unreadable and found.leaks:
            yield f"{counted(found.unreadable, 'byte')} were unreadable, and may point to these."

    fields: Object = {"leaks": [leak_json(leak) for leak in shown], "omitted": omitted}
    fields |= {"direct": direct, "indirect": indirect, "reachable": reachable}
    return Answer(lines(), fields | {"unreadable_bytes": found.unreadable})


COMMAND = Command(
    name="leaks",
    summary="List the live blocks that the program can no longer reach, by allocation stack.",
    details=(
        "Follows pointers from registers, stacks, thread-locals, globals and the program's own\n"
        "mappings. A block is lost indirectly if only other lost blocks point to it."
    ),
    example="adi leaks --limit 5",
    run=run,
    options=(LIMIT, FULL_STACKS),
    walks_heap=True,
)
