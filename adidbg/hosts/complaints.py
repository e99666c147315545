"""Turns a failure inside a debugger into one line, which is never a traceback."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from adidbg.errors import AdidbgError
from adidbg.render.words import printable

P = ParamSpec("P")
R = TypeVar("R")


def describe(error: Exception) -> str:
    if isinstance(error, AdidbgError):
        return printable(str(error))
    return printable(f"internal error, {type(error).__name__}: {error}; please report this")


def warner(show: Callable[[Iterable[str]], None]) -> Callable[[str], None]:
    return lambda text: show([f"adidbg: warning: {printable(text)}"])


class Guard:
    """Decorates what a debugger calls by itself. A failure is told once, as it may recur."""

    def __init__(
        self, warn: Callable[[str], None], describe: Callable[[Exception], str] = describe
    ) -> None:
        self._warn = warn
        self._describe = describe
        self._last_complaint = ""

    def __call__(self, callback: Callable[P, R]) -> Callable[P, R | None]:
        @wraps(callback)
        def call(*args: P.args, **kwargs: P.kwargs) -> R | None:
            try:
                return callback(*args, **kwargs)
            except KeyboardInterrupt:
                self._warn(
                    "interrupted in the middle of its work; run the program again if it misbehaves"
                )
            except Exception as error:
                if (complaint := self._describe(error)) != self._last_complaint:
                    self._last_complaint = complaint
                    self._warn(complaint)
            return None

        return call
