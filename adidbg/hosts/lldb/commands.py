"""Offers the registry's commands as lldb's `adi ...`.

They are one command to lldb, which would take the `/N` of a subcommand for a format of its own.
"""

import re
from collections.abc import Sequence
from typing import Any, ClassVar

import lldb

from adidbg.commands.command import Command
from adidbg.commands.context import Context
from adidbg.commands.registry import COMMANDS, SUMMARY, execute
from adidbg.errors import AdidbgError
from adidbg.hosts.complaints import describe
from adidbg.hosts.lldb import console, hooks

_NAME = re.compile(r"\s*([^\s/]*)(.*)", re.DOTALL)


def _find(name: str) -> Command:
    """As in gdb, the start of a name will do if no other has it."""
    exact = [each for each in COMMANDS if name in (each.name, each.alias)]
    found = exact or [each for each in COMMANDS if each.name.startswith(name)]
    if len(found) != 1:
        raise AdidbgError(f"there is no `adi {name}`", "`help adi` lists the commands")
    return found[0]


def _overview() -> list[str]:
    width = max(len(command.name) for command in COMMANDS)
    rows = [f"  adi {command.name:<{width}}  {command.summary}" for command in COMMANDS]
    return [SUMMARY, "", *rows, "", "`help adi COMMAND` has the options and an example."]


class Adi:
    context: ClassVar[Context]

    def __init__(self, debugger: lldb.SBDebugger, names: Any) -> None:
        pass

    def get_short_help(self) -> str:
        return SUMMARY

    def __call__(
        self, debugger: Any, text: str, place: Any, result: lldb.SBCommandReturnObject
    ) -> None:
        match = _NAME.match(text)
        assert match
        try:
            lines = execute(_find(match[1]), self.context, match[2]) if text else _overview()
            output = "".join(f"{line}\n" for line in lines)
            result.Print(output.encode(errors="backslashreplace").decode())
            result.SetStatus(lldb.eReturnStatusSuccessFinishResult)
        except KeyboardInterrupt:
            result.SetError("interrupted")
        except Exception as error:
            result.SetError(describe(error))


def _help(words: Sequence[str]) -> bool:
    if list(words[1:2]) != ["adi"]:
        return False
    try:
        console.show([_find(words[2]).help()] if words[2:] else _overview())
    except AdidbgError as error:
        console.show([f"error: {describe(error)}"])
    return True


def register(context: Context) -> None:
    Adi.context = context
    console.execute(f"command script add --class {__name__}.Adi adi")
    hooks.before("help", _help)
