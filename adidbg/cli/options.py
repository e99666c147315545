"""The parser, and the options that several verbs share."""

import argparse
import os
from collections.abc import Callable
from typing import NoReturn

from adidbg.abi.state import HEAP_LIMIT, MAX_FRAMES
from adidbg.drivers.session import Tuning
from adidbg.errors import AdidbgError
from adidbg.patch.variant import Checks

_UNITS = {"": 0, "K": 10, "M": 20, "G": 30}
_DEFAULTS = Tuning()


class Parser(argparse.ArgumentParser):
    """Refuses bad arguments with adidbg's own status, which no program's can be mistaken for."""

    def __init__(self, verb: str, usage: str, description: str) -> None:
        super().__init__(
            prog=f"adidbg {verb}",
            usage=f"%(prog)s {usage}",
            description=description,
            allow_abbrev=False,
            # Without a width, argparse imports shutil and with it every compression module.
            formatter_class=lambda prog: argparse.HelpFormatter(prog, 2, 26, 80),
        )

    def error(self, message: str) -> NoReturn:
        raise AdidbgError(message, f"see `{self.prog} --help`")


def number_between(low: int, high: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if not (text.isdecimal() and len(text) < 30 and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"{text!r} is not a number from {low} to {high}")
        return int(text)

    return number


def size(text: str) -> int:
    amount = text.upper().removesuffix("B").removesuffix("I")
    digits = amount.rstrip("KMG")
    shift = _UNITS.get(amount[len(digits) :])
    if shift is None or not digits.isdecimal() or int(digits) << shift > HEAP_LIMIT:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size like 32M, up to 64G")
    return int(digits) << shift


def seed(text: str) -> int:
    if text == "random":
        return int.from_bytes(os.urandom(4), "little") or 1
    return number_between(0, (1 << 64) - 1)(text)


def add_checks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--checks",
        choices=("all", "writes"),
        default="all",
        help="which accesses to check (default: all)",
    )


def chosen_checks(options: argparse.Namespace) -> Checks:
    return Checks[options.checks.upper()]


def add_tuning(parser: argparse.ArgumentParser) -> None:
    """The options that `tuning` reads, but for -q and --no-children, which not every verb has."""
    add_checks(parser)
    parser.add_argument(
        "--num-callers",
        type=number_between(0, MAX_FRAMES),
        default=_DEFAULTS.frames,
        metavar="N",
        help="frames kept per allocation and free; 0 is fastest (default: %(default)s)",
    )
    parser.add_argument(
        "--quarantine",
        type=size,
        default=_DEFAULTS.quarantine,
        metavar="SIZE",
        help="memory that rests before its versions come round again"
        f" (default: {_DEFAULTS.quarantine >> 20}M)",
    )
    parser.add_argument(
        "--history",
        type=number_between(0, 15),
        default=_DEFAULTS.history,
        metavar="N",
        help="earlier blocks remembered at each address, up to 15 (default: 0, by block size)",
    )
    parser.add_argument(
        "--seed",
        type=seed,
        default=_DEFAULTS.seed,
        metavar="N|random",
        help="varies the versions that blocks get (default: %(default)s)",
    )


def tuning(options: argparse.Namespace) -> Tuning:
    return Tuning(
        checks=chosen_checks(options),
        frames=options.num_callers,
        history=options.history,
        quarantine=options.quarantine,
        seed=options.seed,
        children=not getattr(options, "no_children", False),
        quiet=getattr(options, "quiet", False),
    )
