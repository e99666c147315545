"""Runs a part of adidbg in a Python process of its own."""

import os
import sys

from adidbg.paths import PACKAGE


def command_for(module: str, *arguments: str, python: str = sys.executable) -> list[str]:
    """It calls the module's `main` with the arguments.

    With -m, a user's file in the current directory could stand in for a standard module.
    """
    start = (
        f"import sys; sys.path[:] = [*filter(None, sys.path), {os.path.dirname(PACKAGE)!a}];"
        f" from {module} import main; main(sys.argv[1:])"
    )
    return [python, "-c", start, *arguments]
