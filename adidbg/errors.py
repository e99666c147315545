"""Failures that a user can act on. Each names its cause and the next step."""

import errno

from adidbg.verbose import verbose

STATUS_FAILED = 125
STATUS_CANNOT_RUN = 126
STATUS_NOT_FOUND = 127


class AdidbgError(Exception):
    """Shown as one line, never as a traceback."""

    status = STATUS_FAILED

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause, fix)
        self.cause = cause
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.cause}; {self.fix}"


class ProgramNotFound(AdidbgError):
    status = STATUS_NOT_FOUND


class ProgramNotRunnable(AdidbgError):
    status = STATUS_CANNOT_RUN


class HasSanitizer(AdidbgError):
    """A program has a sanitizer that cannot share a process with the runtime."""


class NotOnArm(AdidbgError):
    """Something that works on x86-64 was asked for on AArch64."""

    def __init__(self, what: str, fix: str) -> None:
        super().__init__(f"{what} does not work on AArch64 yet", fix)


class BadElf(AdidbgError):
    """A file is not an ELF file that adidbg can read."""


class MissingMemory(AdidbgError):
    """The target does not have these bytes. They are never taken to be zeros."""


class DamagedState(AdidbgError):
    """The runtime's state makes no sense, most likely because the program overwrote it."""


class LostMemory(MissingMemory):
    """The process had these bytes, but its core was cut short."""


def internal_error(error: Exception) -> AdidbgError:
    verbose.traceback(error)
    return AdidbgError(f"internal error, {type(error).__name__}: {error}", verbose.report_request())


def as_failure(error: Exception) -> AdidbgError:
    """Any exception, as it is shown to the user."""
    if isinstance(error, AdidbgError):
        return error
    if not isinstance(error, OSError):
        return internal_error(error)
    verbose.traceback(error)
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return AdidbgError(str(error), "make room on the disk")
    return AdidbgError(str(error), "run `adidbg doctor` to see what is missing")


def damaged(what: str) -> DamagedState:
    return DamagedState(
        f"adidbg's record of {what} is damaged, most likely by a wild write of the program",
        "run again and look into the first error",
    )
