"""Failures that a user can act on. Each names its cause and the next step."""

import errno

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


class BadElf(AdidbgError):
    """A file is not an ELF file that adidbg can read."""


class MissingMemory(AdidbgError):
    """The target does not have these bytes. They are never taken to be zeros."""


class DamagedState(AdidbgError):
    """The runtime's state makes no sense, most likely because the program overwrote it."""


class LostMemory(MissingMemory):
    """The process had these bytes, but its core was cut short."""


def unforeseen(error: OSError) -> AdidbgError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return AdidbgError(str(error), "make room on the disk")
    return AdidbgError(str(error), "run `adidbg doctor` to see what is missing")
