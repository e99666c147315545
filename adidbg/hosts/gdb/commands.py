"""Offers the registry's commands as gdb's `adi ...`."""

import gdb

from adidbg.commands.command import Command
from adidbg.commands.context import Context
from adidbg.commands.registry import COMMANDS, SUMMARY, execute
from adidbg.hosts.gdb.output import describe, show
from adidbg.render.words import printable


class _Prefix(gdb.Command):
    def __init__(self) -> None:
        self.__doc__ = SUMMARY
        super().__init__("adi", gdb.COMMAND_DATA, gdb.COMPLETE_NONE, prefix=True)

    def invoke(self, argument: str, from_tty: bool) -> None:
        if argument.strip():
            name = printable(argument.split()[0])
            raise gdb.GdbError(f"there is no `adi {name}`; `help adi` lists the commands")
        gdb.execute("help adi")


class _Subcommand(gdb.Command):
    def __init__(self, command: Command, context: Context) -> None:
        self.__doc__ = command.help()
        super().__init__(f"adi {command.name}", gdb.COMMAND_DATA)
        self._command = command
        self._context = context

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        try:
            show(execute(self._command, self._context, argument))
        except KeyboardInterrupt:
            raise gdb.GdbError("Quit") from None
        except Exception as error:
            raise gdb.GdbError(describe(error)) from None

    def complete(self, text: str, word: str | None) -> list[str] | int:
        whole_words = self._command.complete(text)
        if whole_words is None:
            return gdb.COMPLETE_EXPRESSION
        # gdb may have split the last word at its dashes, and replaces only what follows them.
        kept = len(text.rpartition(" ")[2]) - len(word or "")
        return [each[kept:] for each in whole_words]


def register(context: Context) -> None:
    _Prefix()
    for command in COMMANDS:
        _Subcommand(command, context)
        if command.alias:
            gdb.execute(f"alias -a adi {command.alias} = adi {command.name}")
