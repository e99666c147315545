"""`adidbg detach`"""

import sys
from collections.abc import Sequence

from adidbg.cli.options import Parser, add_pid
from adidbg.drivers.attach import detach


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "detach", "PID", "Turns off the checks of `adidbg attach`, and finishes its reports."
    )
    add_pid(parser)
    if not detach(parser.parse_args(arguments).pid):
        print(
            "adidbg: warning: the background adidbg had ended, so its reports are incomplete;"
            " `adidbg report` on its run folder, under TMPDIR, gives the errors",
            file=sys.stderr,
        )
    return 0
