"""What the fuzzers share. An input is a list of changes to a real file, so little is wasted."""

import contextlib
import os
import struct
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import atheris

ROOT = Path(__file__).resolve().parent.parent
_CHANGE = struct.Struct("<IB")  # where, and which of _WIDTHS; the new bytes follow
_WIDTHS = (1, 1, 1, 1, 2, 4, 4, 8)
_PIECE = 256
_LIMITS = ("-timeout=30", "-rss_limit_mb=1500", "-max_len=160", "-len_control=0")
# Kept, because libFuzzer ends the process itself, and leaves a failing input here.
FOLDER = ROOT / "build" / "fuzz" / Path(sys.argv[0]).stem
FOLDER.mkdir(parents=True, exist_ok=True)


def instrumented(*packages: str) -> contextlib.AbstractContextManager[object]:
    return atheris.instrument_imports(include=list(packages))


def compiled(*flags: str, compiler: str = "g++") -> Path:
    path = FOLDER / "".join((compiler, *flags)).replace(",", "")
    command = [compiler, ROOT / "fuzz" / "sample.cpp", "-o", path, *flags]
    subprocess.run(command, check=True, timeout=120)
    return path


def sections(path: Path, *prefixes: str) -> list[range]:
    """File offsets."""
    from elftools.elf.elffile import ELFFile

    with open(path, "rb") as file:
        found = (each for each in ELFFile(file).iter_sections() if each.name.startswith(prefixes))
        return [range(each["sh_offset"], each["sh_offset"] + each["sh_size"]) for each in found]


def filled(core: Path, loads: Iterable[Any]) -> list[range]:
    """The file offsets of the 256-byte pieces of these loads that are not all zeros."""
    with open(core, "rb") as file:
        return [
            range(at, at + _PIECE)
            for load in loads
            for at in range(load.offset, load.offset + min(load.end - load.start, 1 << 20), _PIECE)
            if any(os.pread(file.fileno(), _PIECE, at))
        ]


def stored_run(program: Path, *options: str | Path) -> None:
    command = [sys.executable, "-m", "adidbg", "run", "--log-file", os.devnull, *options, program]
    subprocess.run(command, check=False, timeout=300)


def changes(data: bytes, areas: Sequence[range]) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + _CHANGE.size < len(data):
        where, width = _CHANGE.unpack_from(data, at)
        start = at + _CHANGE.size
        at = start + _WIDTHS[width % len(_WIDTHS)]
        where, which = divmod(where, len(areas))
        area = areas[which]
        offset = area[where % len(area)]
        yield offset, data[start:at][: area.stop - offset]


@contextlib.contextmanager
def damaged(path: Path, data: bytes, areas: Sequence[range] = ()) -> Iterator[str]:
    with open(path, "r+b") as file, contextlib.ExitStack() as undo:
        for offset, new in changes(data, areas or [range(path.stat().st_size)]):
            old = os.pread(file.fileno(), len(new), offset)
            undo.callback(os.pwrite, file.fileno(), old, offset)
            os.pwrite(file.fileno(), new, offset)
        yield str(path)


def fuzz(test: Callable[[bytes], None]) -> None:
    """The command line is libFuzzer's."""
    atheris.Setup([sys.argv[0], *_LIMITS, f"-artifact_prefix={FOLDER}/", *sys.argv[1:]], test)
    atheris.Fuzz()
