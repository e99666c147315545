"""Colours text by version, where the terminal takes colour."""

import os
import shutil
from typing import NamedTuple

from adidbg.abi.state import VERSION_FIRST, VERSION_LAST

# Of the 256 standard colours. All take black text, and successive ones are far apart.
_BACKGROUNDS = (210, 114, 111, 221, 177, 80, 215, 147, 149, 218, 74, 187, 43)
_BASIC_BACKGROUNDS = (41, 42, 45, 43, 46, 47)


class Terminal(NamedTuple):
    width: int
    colored: bool
    basic: bool = False  # it has only the first 8 colours

    @classmethod
    def present(cls) -> "Terminal":
        """By the conventions of NO_COLOR, FORCE_COLOR and COLUMNS."""
        # A debugger replaces sys.stdout with an object that is never a terminal.
        capable = os.isatty(1) and os.environ.get("TERM", "dumb") != "dumb"
        wanted = capable or bool(os.environ.get("FORCE_COLOR"))
        return cls(shutil.get_terminal_size().columns, wanted and not os.environ.get("NO_COLOR"))

    def colorize(self, text: str, version: int | None) -> str:
        if version is None or not VERSION_FIRST <= version <= VERSION_LAST:
            return text
        return self.colorize_tag(text, version)

    def colorize_tag(self, text: str, version: int) -> str:
        """For the hardware's tags, of which there are two more than there are colours."""
        if not self.colored:
            return text
        if self.basic:
            return f"\x1b[30;{_BASIC_BACKGROUNDS[version % len(_BASIC_BACKGROUNDS)]}m{text}\x1b[0m"
        index = (version - VERSION_FIRST) % len(_BACKGROUNDS)
        return f"\x1b[38;5;16;48;5;{_BACKGROUNDS[index]}m{text}\x1b[0m"
