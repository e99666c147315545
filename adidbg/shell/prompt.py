"""The shell on a terminal: line editing, history, colour and paging."""

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterable
from itertools import chain

from prompt_toolkit import PromptSession
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from adidbg.errors import as_failure
from adidbg.render.palette import Terminal
from adidbg.render.words import printable
from adidbg.shell.completion import Completions
from adidbg.shell.interpreter import QUIT, Interpreter, split

_MORE = "-- more: Space for a page, Enter for a line, c for all, q to stop --"
# A group's name ends with the SGR parameters for its text.
_HIGHLIGHTS = re.compile(
    r"(?P<bad_1_31>^(ERROR \d+ \(.*?\)|The program died of \w+|damaged"
    r"|freed|stale|out-of-bounds|unallocated)(?=[: ]|$))"
    r"|(?P<good_1_32>^valid(?=:))"
    r"|(?P<warning_33>^adidbg:)"
    r"|(?P<source_1>^ +=> .*)"
    r"|(?P<block_36>(?<=block )#\d+|^ +#\d+(?=  0x))"
    r"|(?P<address_34>\b0x[0-9a-f]+)"
)
_ESCAPE = re.compile(r"\x1b\[[0-9;]*m")


def _paint(match: re.Match[str]) -> str:
    codes = (match.lastgroup or "").split("_")[1:]
    return f"\x1b[{';'.join(codes)}m{match[0]}\x1b[0m"


def _history() -> History:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    path = os.path.join(home, "adidbg", "history")
    with contextlib.suppress(OSError):
        os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
        return FileHistory(path)
    return InMemoryHistory()


def _ask_for_more() -> str:
    bindings = KeyBindings()

    @bindings.add("<any>")
    @bindings.add("enter")
    def answer(event: KeyPressEvent) -> None:
        event.app.exit(result=event.data)

    session: PromptSession[str] = PromptSession(key_bindings=bindings, erase_when_done=True)
    return session.prompt([("reverse", _MORE)])


class Shell:
    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter
        self._colour = Terminal.present().colored

    def run(self, opening: Iterable[str]) -> int:
        session: PromptSession[str] = PromptSession(
            [("bold", "(adidbg) ")],
            history=_history(),
            completer=Completions(self._interpreter),
            complete_while_typing=False,
        )
        with contextlib.suppress(KeyboardInterrupt):
            self._show(chain(opening, ["`help` lists the commands."]), paged=False)
        while True:
            try:
                line = session.prompt()
                if split(line)[0] in QUIT:
                    return 0
                self._show(self._interpreter.run(line), paged=True)
            except KeyboardInterrupt:
                continue
            except EOFError:
                return 0
            except OSError:  # of the terminal, most likely, and so sure to recur
                raise
            except Exception as error:
                self._show([f"adidbg: {printable(str(as_failure(error)))}"], paged=False)

    def _show(self, lines: Iterable[str], *, paged: bool) -> None:
        columns, rows = shutil.get_terminal_size()
        room = page = max(rows - 2, 1)
        for line in lines:
            if paged and room <= 0:
                key = _ask_for_more()
                if key in ("q", "Q", "\x1b"):
                    return
                paged, room = key != "c", page if key == " " else 1
            plain = _ESCAPE.sub("", line)
            room -= max(len(plain) - 1, 0) // columns + 1
            print(_HIGHLIGHTS.sub(_paint, line) if self._colour and plain == line else line)
            sys.stdout.flush()
