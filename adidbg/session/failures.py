"""Turns a failure inside a debugger into one line, and keeps it for the run's report."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec, TypeVar

from adidbg.errors import AdidbgError, internal_error
from adidbg.render.words import printable
from adidbg.verbose import verbose

P = ParamSpec("P")
R = TypeVar("R")

FAILED = "checking failed: "
# What the guards have caught, oldest first. The session takes them.
failures: list[str] = []


def describe(error: Exception) -> str:
    return printable(str(error if isinstance(error, AdidbgError) else internal_error(error)))


def warner(show: Callable[[Iterable[str]], None]) -> Callable[[str], None]:
    return lambda text: show([f"adidbg: warning: {printable(text)}"])


class Guard:
    """Decorates what a debugger calls by itself. A failure is shown once, as it may recur."""

    def __init__(
        self,
        show: Callable[[Iterable[str]], None],
        describe: Callable[[Exception], str] = describe,
    ) -> None:
        self._show = show
        self._describe = describe

    def __call__(self, callback: Callable[P, R]) -> Callable[P, R | None]:
        @wraps(callback)
        def call(*args: P.args, **kwargs: P.kwargs) -> R | None:
            try:
                return callback(*args, **kwargs)
            except KeyboardInterrupt:
                warner(self._show)(
                    "interrupted in the middle of its work; run the program again if it misbehaves"
                )
            except Exception as error:
                self.fail(error)
            return None

        return call

    def fail(self, error: Exception) -> str:
        """For a failure that the caller has caught. Returns its description."""
        description = self._describe(error)
        if (failure := FAILED + description) not in failures:
            failures.append(failure)
            if not description.startswith("internal error"):  # which has had its traceback
                verbose.traceback(error)
            self._show([f"adidbg: {failure}"])
        return description
