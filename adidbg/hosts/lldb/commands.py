"""Offers the registry's commands as lldb's `adi ...`.

lldb completes subcommands, but it takes a `/N` after one for a format, which it passes on only to
a command with a --gdb-format option. A script can declare options from lldb 19 on. Before that,
`adi` is a single command that lldb does not look into, and `adidbg` has the subcommands.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar

import lldb

from adidbg.commands.command import COUNT, JSON, Command
from adidbg.commands.context import Context
from adidbg.commands.registry import COMMANDS, SUMMARY, execute
from adidbg.errors import AdidbgError
from adidbg.hosts.lldb import console, hooks
from adidbg.session.failures import describe

_NAME = re.compile(r"\s*([^\s/]*)(.*)", re.DOTALL)
_LONGEST_WORD = 1 << 16
_FORMAT = "gdb-format"
_FIRST_WITH_OPTIONS = 19
_GROUP = "adi" if console.VERSION >= _FIRST_WITH_OPTIONS else "adidbg"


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


def _answer(result: lldb.SBCommandReturnObject, lines: Callable[[], Iterable[str]]) -> None:
    try:
        output = "".join(f"{line}\n" for line in lines())
        result.Print(output.encode(errors="backslashreplace").decode())
        result.SetStatus(lldb.eReturnStatusSuccessFinishResult)
    except KeyboardInterrupt:
        result.SetError("interrupted")
    except Exception as error:
        result.SetError(describe(error))


class Adi:
    context: ClassVar[Context]

    def __init__(self, debugger: lldb.SBDebugger, names: Any) -> None:
        pass

    def get_short_help(self) -> str:
        return SUMMARY

    def __call__(self, debugger: Any, text: str, place: Any, result: Any) -> None:
        match = _NAME.match(text)
        assert match
        name, rest = match.groups()
        _answer(result, lambda: execute(_find(name), self.context, rest) if text else _overview())


class Subcommand:
    adding: ClassVar[Command]

    def __init__(self, debugger: lldb.SBDebugger, names: Any) -> None:
        self._command = Subcommand.adding

    def get_short_help(self) -> str:
        return self._command.summary

    def __call__(self, debugger: Any, text: Any, place: Any, result: Any) -> None:
        _answer(result, lambda: execute(self._command, Adi.context, text))


class Counted(Subcommand):
    """lldb splits its arguments into words, and gives it the N of `/N` as an option."""

    def get_options_definition(self) -> dict[str, object]:
        count = {"short_option": "G", "help": COUNT.help, "value_type": lldb.eArgTypeCount}
        return {_FORMAT: count, "json": {"short_option": "j", "help": JSON.help}}

    def get_args_definition(self) -> list[object]:
        return [[{"arg_type": lldb.eArgTypeVarName, "repeat": "star"}]]

    def option_parsing_started(self) -> None:
        self._options: list[str] = []

    def set_option_value(self, place: Any, name: str, value: str) -> bool:
        self._options.append(f"/{value}" if name == _FORMAT else JSON.name)
        return True

    def __call__(self, debugger: Any, words: Any, place: Any, result: Any) -> None:
        items = map(words.GetItemAtIndex, range(words.GetSize()))
        text = " ".join([*self._options, *(each.GetStringValue(_LONGEST_WORD) for each in items)])
        super().__call__(debugger, text, place, result)


def _run_subtraction(command: Command, words: Sequence[str]) -> bool:
    """lldb would take the end of `p -8` for an option."""
    if not any(re.match(r"-[^-]", word) for word in words):
        return False
    text = " ".join(words[1:]).replace(f"--{_FORMAT}=", "/", 1)
    _show(lambda: execute(command, Adi.context, text))
    return True


def _show(lines: Callable[[], Iterable[str]]) -> None:
    _answer(result := lldb.SBCommandReturnObject(), lines)
    console.show((result.GetOutput() or result.GetError() or "").splitlines())


def _help(words: Sequence[str]) -> bool:
    if list(words[1:2]) not in (["adi"], [_GROUP]):
        return False
    _show(lambda: [_find(words[2]).help()] if words[2:] else _overview())
    return True


def register(context: Context) -> None:
    Adi.context = context
    if _GROUP != "adi":
        console.execute(f"command script add --class {__name__}.Adi adi")
    console.execute(f"command container add --help '{SUMMARY}' {_GROUP}")
    for command in COMMANDS:
        kind = f"--class {__name__}.Subcommand"
        if _GROUP == "adi" and command.counted:
            kind = f"--parsed --class {__name__}.Counted"
        elif _GROUP == "adi" and "EXPR" in command.operand:
            kind += " --completion-type variable-path"
        Subcommand.adding = command
        for name in filter(None, (command.name, command.alias)):
            console.execute(f"command script add {kind} {_GROUP} {name}")
            if _GROUP == "adi" and command.counted:
                hooks.before(f"adi {name}", partial(_run_subtraction, command))
    hooks.before("help", _help)
