"""Parses the values of options, for the command line and for `adi set`."""

import os

from adidbg.abi.launch import MAX_FRAMES
from adidbg.abi.memory_map import HEAP_LIMIT
from adidbg.lean import Callable

_MOST_DIGITS = 30
_UNITS = {"": 0, "K": 10, "M": 20, "G": 30}


def _refusal(reason: str) -> Exception:
    from argparse import ArgumentTypeError

    return ArgumentTypeError(reason)


def number_between(low: int, high: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and len(text) < _MOST_DIGITS and low <= int(text) <= high):
            raise _refusal(f"{text!r} is not a number from {low} to {high}")
        return int(text)

    return number


frames = number_between(0, MAX_FRAMES)
history = number_between(0, 15)
error_limit = number_between(0, 10**9)
exit_status = number_between(0, 255)


def size(text: str) -> int:
    amount = text.upper().removesuffix("B").removesuffix("I")
    digits = amount.rstrip("KMG")
    shift = _UNITS.get(amount[len(digits) :])
    plain = digits.isdecimal() and len(digits) < _MOST_DIGITS
    if shift is None or not plain or int(digits) << shift > HEAP_LIMIT:
        raise _refusal(f"{text!r} is not a size like 32M, up to 64G")
    return int(digits) << shift


def seed(text: str) -> int:
    if text == "random":
        return int.from_bytes(os.urandom(4), "little") or 1
    return number_between(0, (1 << 64) - 1)(text)
