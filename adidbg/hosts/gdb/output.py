"""Everything that adidbg says inside gdb, which is never a traceback."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

import gdb

from adidbg.errors import AdidbgError
from adidbg.render.words import printable

P = ParamSpec("P")
R = TypeVar("R")

_last_complaint = ""


def show(lines: Iterable[str]) -> None:
    text = "".join(f"{line}\n" for line in lines)
    # gdb.write fails on what the host's character set lacks.
    charset = gdb.host_charset()
    gdb.write(text.encode(charset, "backslashreplace").decode(charset))


def warn(text: str) -> None:
    show([f"adidbg: warning: {printable(text)}"])


def describe(error: Exception) -> str:
    if isinstance(error, AdidbgError):
        return printable(str(error))
    if isinstance(error, gdb.error):
        return printable(f"gdb refused: {str(error).rstrip('.')}; `adi status` shows what works")
    return printable(f"internal error, {type(error).__name__}: {error}; please report this")


def guarded(callback: Callable[P, R]) -> Callable[P, R | None]:
    """For what gdb calls by itself. A failure is told once, as it may recur at every step."""

    @wraps(callback)
    def call(*args: P.args, **kwargs: P.kwargs) -> R | None:
        global _last_complaint  # noqa: PLW0603
        try:
            return callback(*args, **kwargs)
        except KeyboardInterrupt:
            warn("interrupted in the middle of its work; run the program again if it misbehaves")
        except Exception as error:
            if (complaint := describe(error)) != _last_complaint:
                _last_complaint = complaint
                warn(complaint)
        return None

    return call
