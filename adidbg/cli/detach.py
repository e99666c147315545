"""`adidbg detach`"""

from collections.abc import Sequence

from adidbg.cli.options import Parser, add_pid
from adidbg.drivers.attach import detach


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "detach", "PID", "Turns off the checks of `adidbg attach`, and finishes its reports."
    )
    add_pid(parser)
    detach(parser.parse_args(arguments).pid)
    return 0
