"""Python callbacks before lldb's own commands, for the moments that have no event.

lldb's public C++ interface has SetCommandOverrideCallback, and its Python bindings leave it out.
"""

import ctypes
from collections.abc import Callable, Sequence
from itertools import count, takewhile
from typing import Any

import lldb

from adidbg.hosts.lldb.console import debugger, guarded

Hook = Callable[[Sequence[str]], bool | None]

_Callback = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_void_p, ctypes.POINTER(ctypes.c_char_p))
_SET_OVERRIDE = "_ZN4lldb20SBCommandInterpreter26SetCommandOverrideCallbackEPKcPFbPvPS2_ES3_"

CALLS = ("expression", "dwim-print")

_hooks: dict[str, list[Hook]] = {}
_callbacks: list[object] = []  # lldb holds only their addresses


def before(command: str, hook: Hook) -> None:
    """Calls `hook(words)` first, under any alias. If it returns true, the command is not run."""
    if command not in _hooks:
        _hooks[command] = []
        _override(command)
    _hooks[command].append(guarded(hook))


def run(command: str, words: Sequence[str] = ()) -> bool:
    """Says whether the hooks have done the command's work."""
    return any(hook(words) for hook in _hooks.get(command, ()))


def _override(command: str) -> None:
    def call(baton: int | None, argv: Any) -> bool:
        given = takewhile(lambda word: word is not None, (argv[n] for n in count())) if argv else ()
        return run(command, [word.decode(errors="replace") for word in given])

    _callbacks.append(callback := _Callback(call))
    library = ctypes.CDLL(getattr(lldb._lldb, "__file__", None))
    interpreter = debugger.GetCommandInterpreter()
    library[_SET_OVERRIDE](ctypes.c_void_p(int(interpreter.this)), command.encode(), callback, None)
