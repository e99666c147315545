"""`adidbg path`: prints where an installed file is."""

from collections.abc import Sequence

from adidbg.cli.parser import Parser
from adidbg.paths import gdb_loader, include_directory, lldb_loader, runtime_library

_FILES = {
    "gdb": gdb_loader,
    "lldb": lldb_loader,
    "include": include_directory,
    "lib": runtime_library,
}


def main(arguments: Sequence[str]) -> int:
    parser = Parser("path", "|".join(_FILES), "Prints where an installed file is.")
    parser.add_argument(
        "what",
        choices=_FILES,
        help="gdb, lldb: the script that adds `adi` to that debugger;"
        " include: the directory of adi.h; lib: the runtime library",
    )
    print(_FILES[parser.parse_args(arguments).what]())
    return 0
