"""What the fuzzers share. An input is a list of changes to a real file, so little is wasted."""

import contextlib
import os
import struct
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parent.parent
_CHANGE = struct.Struct("<IB")  # where, and which of _WIDTHS; the new bytes follow
_WIDTHS = (1, 1, 1, 1, 2, 4, 4, 8)
_LIMITS = ("-timeout=30", "-rss_limit_mb=1500", "-max_len=160", "-len_control=0")
# Kept, because libFuzzer ends the process itself, and leaves a failing input here.
FOLDER = ROOT / "build" / "fuzz" / Path(sys.argv[0]).stem
FOLDER.mkdir(parents=True, exist_ok=True)


def instrumented(*packages: str) -> contextlib.AbstractContextManager[object]:
    return atheris.instrument_imports(include=list(packages))


def compiled(*flags: str) -> Path:
    path = FOLDER / "".join(("sample", *flags)).replace(",", "")
    command = ["g++", ROOT / "fuzz" / "sample.cpp", "-o", path, *flags]
    subprocess.run(command, check=True, timeout=120)
    return path


def sections(path: Path, *prefixes: str) -> list[range]:
    """File offsets."""
    from elftools.elf.elffile import ELFFile

    with open(path, "rb") as file:
        found = (each for each in ELFFile(file).iter_sections() if each.name.startswith(prefixes))
        return [range(each["sh_offset"], each["sh_offset"] + each["sh_size"]) for each in found]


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
