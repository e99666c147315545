"""gdb's `record`: tells when the program is only being replayed, and makes room for the runtime."""

import re

import gdb

_LIMIT = "record full insn-number-max"
_GDBS_LIMIT = 200_000
# The first block of a size can take tens of thousands of instructions by itself.
_LIMIT_FACTOR = 20
_POSITION = re.compile(r"^Current instruction number is (\d+)", re.MULTILINE)


def make_room() -> None:
    if gdb.parameter(_LIMIT) == _GDBS_LIMIT:
        gdb.set_parameter(_LIMIT, _GDBS_LIMIT * _LIMIT_FACTOR)


def is_recording() -> bool:
    """Then each register and byte that adidbg writes becomes a step of the history."""
    return gdb.current_recording() is not None


def goes_backward() -> bool:
    """`reverse-next` and its like do not change the parameter's value, only what `show` says."""
    return gdb.execute("show exec-direction", to_string=True).startswith("Reverse")


def history_position() -> int | None:
    """The number of the instruction that is being replayed; None at the end of the history."""
    found = _POSITION.search(gdb.execute("info record", to_string=True)) if is_recording() else None
    return int(found[1]) if found else None


def is_replaying() -> bool:
    """Then no code runs, and any write to the process would discard the rest of the history."""
    if not is_recording():
        return False
    return goes_backward() or "Replay mode" in gdb.execute("info record", to_string=True)
