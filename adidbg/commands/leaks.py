"""`adi leaks`: lists unreachable blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

from adidbg.commands.command import Arguments, Command, Option
from adidbg.commands.context import Context
from adidbg.commands.roots import snapshot
from adidbg.heap.leaks import Leakage, find_leaks
from adidbg.render.json import Object, leak_json
from adidbg.render.text import leak_lines
from adidbg.render.words import counted

LISTED = 20
LIMIT = Option("--limit", f"show N sites; the default is {LISTED}, and all in JSON", "N")


def _amount(size: int, blocks: int) -> str:
    return f"{counted(size, 'byte')} in {counted(blocks, 'block')}"


@dataclass(frozen=True)
class LeakList:
    leakage: Leakage
    limit: int | None

    def _lost(self, *, direct: bool) -> tuple[int, int]:
        leaks = [leak for leak in self.leakage.leaks if leak.direct == direct]
        return sum(leak.size for leak in leaks), sum(leak.blocks for leak in leaks)

    def lines(self) -> Iterator[str]:
        leakage, shown = self.leakage, self.leakage.leaks[: self.limit]
        for number, leak in enumerate(shown, 1):
            yield from leak_lines(leak, f"LEAK {number}")
        if rest := len(leakage.leaks) - len(shown):
            yield f"and {counted(rest, 'more site')}; --limit N shows them"
        lost = (
            f"Lost directly: {_amount(*self._lost(direct=True))};"
            f" indirectly: {_amount(*self._lost(direct=False))}"
        )
        reachable = _amount(leakage.reachable_bytes, leakage.reachable_blocks)
        yield f"{lost if leakage.leaks else 'No leaks'}; reachable: {reachable}"
        if leakage.unreadable and leakage.leaks:
            yield f"{counted(leakage.unreadable, 'byte')} were unreadable, and may point to these."

    def json(self) -> Object:
        leakage, shown = self.leakage, self.leakage.leaks[: self.limit]
        sums = {
            "direct": self._lost(direct=True),
            "indirect": self._lost(direct=False),
            "reachable": (leakage.reachable_bytes, leakage.reachable_blocks),
        }
        return {
            "leaks": [leak_json(leak) for leak in shown],
            "omitted": len(leakage.leaks) - len(shown),
            **{name: {"bytes": size, "blocks": blocks} for name, (size, blocks) in sums.items()},
            "unreadable_bytes": leakage.unreadable,
        }


def leakage(context: Context) -> Leakage:
    heap = context.heap()
    return find_leaks(snapshot(context, heap), context.stacks(heap), context.report().command)


def run(context: Context, arguments: Arguments) -> LeakList:
    limit = arguments.limit(LIMIT, LISTED)
    return LeakList(leakage(context), limit)


COMMAND = Command(
    name="leaks",
    summary="List the live blocks that the program can no longer reach, by allocation stack.",
    details=(
        "Follows pointers from registers, stacks, thread-locals, globals and the program's own\n"
        "mappings. A block is lost indirectly if only other lost blocks point to it."
    ),
    example="adi leaks --limit 5",
    run=run,
    options=(LIMIT,),
)
