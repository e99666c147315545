"""Runs one command line of `adidbg core`, from the prompt, a pipe or -ex."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext

from adidbg.commands.command import FULL_STACKS, Command
from adidbg.commands.context import Context
from adidbg.commands.registry import COMMANDS, execute
from adidbg.cores.host import CoreHost
from adidbg.errors import AdidbgError
from adidbg.render.stacks import style
from adidbg.render.text import stack_lines

QUIT = ("quit", "exit", "q")

_OWN = {
    "backtrace": "Show every thread's stack; with --full-stacks, every frame.",
    "help": "List the commands, or explain one.",
    "quit": "Leave the shell.",
}
_SHORT = {"bt": "backtrace", "?": "help"} | {c.alias: c.name for c in COMMANDS if c.alias}


def split(line: str) -> tuple[str, str]:
    """The command's name and the rest. `adi` may come first, as in a debugger."""
    words = line.split(maxsplit=1)
    if words[:1] == ["adi"]:
        return split(words[1]) if len(words) > 1 and words[1][:4] != "adi " else ("help", "")
    name, rest = (*words, "", "")[:2]
    name, slash, count = name.partition("/")
    return _SHORT.get(name, name), f"{slash}{count} {rest}".strip()


class Interpreter:
    def __init__(self, context: Context, host: CoreHost) -> None:
        self.context = context
        self.host = host
        self.commands = {command.name: command for command in COMMANDS}

    def summaries(self) -> dict[str, str]:
        return {name: each.summary for name, each in sorted(self.commands.items())} | _OWN

    def command(self, name: str) -> Command:
        if name in self.commands:
            return self.commands[name]
        raise AdidbgError(f"there is no command `{name}`", "`help` lists them")

    def run(self, line: str) -> Iterable[str]:
        name, rest = split(line)
        if not name or name.startswith("#"):
            return ()
        if name == "help":
            return self._help(split(rest)[0] if rest else "")
        if name == "backtrace":
            with style.in_full() if FULL_STACKS.name in rest.split() else nullcontext():
                return list(self._backtraces())
        return execute(self.command(name), self.context, rest)

    def _help(self, name: str) -> Iterable[str]:
        if name:
            return [_OWN[name]] if name in _OWN else self.command(name).help().splitlines()
        return [
            *(f"  {each:<10} {summary}" for each, summary in self.summaries().items()),
            "EXPR is an address, #N, a global's name or a $register, with &, *, + and - on bytes.",
        ]

    def _backtraces(self) -> Iterator[str]:
        if not self.host.threads():
            raise AdidbgError("the core has lost its threads' registers", "get a whole core")
        for number, thread in enumerate(self.host.core.threads, 1):
            yield f"Thread {thread.tid}:"
            yield from stack_lines(self.host.backtrace(number), context=None)
