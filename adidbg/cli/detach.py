"""`adidbg detach`: turns off the checks of `adidbg attach`."""

import sys
from collections.abc import Sequence

from adidbg.cli.options import add_pid
from adidbg.cli.parser import Parser
from adidbg.process.preflight import require_attach_works
from adidbg.run.attach import detach


def main(arguments: Sequence[str]) -> int:
    parser = Parser(
        "detach", "PID", "Turns off the checks of `adidbg attach`, and finishes its reports."
    )
    add_pid(parser)
    options = parser.parse_args(arguments)
    require_attach_works("`adidbg detach`")
    if not detach(options.pid):
        print(
            "adidbg: warning: the adidbg or debugger that turned the checks on had ended,"
            " so its reports may be incomplete",
            file=sys.stderr,
        )
    return 0
