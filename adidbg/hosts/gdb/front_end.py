"""Whether a front end drives gdb through the machine interface (MI), and how."""

import re

import gdb


def _interpreter() -> str:
    with open("/proc/self/cmdline", "rb") as file:
        options = file.read().partition(b"\0--args\0")[0]
    found = re.search(rb"\0--?(?:i|interp\w*|ui)[=\0](mi\d?)", options)
    return found[1].decode() if found else ""


_INTERPRETER = _interpreter()
SPEAKS_MI = bool(_INTERPRETER)


def is_asynchronous() -> bool:
    """Whether a command that resumes the program returns at once."""
    return SPEAKS_MI and bool(gdb.parameter("mi-async"))


def enable_frame_filters() -> None:
    """MI applies none until asked to."""
    if SPEAKS_MI:
        # The front end's own interpreter would send it an answer that it had not asked for.
        other = "mi3" if _INTERPRETER == "mi2" else "mi2"
        gdb.execute(f"interpreter-exec {other} -enable-frame-filters", to_string=True)
