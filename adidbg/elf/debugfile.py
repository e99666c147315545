"""Finds debug information that was split from a module, in the places where gdb looks.

The patch cache asks this for each module. It takes 12 ms here, and pyelftools takes 96 ms to read
the build id and the link.
"""

import os
import zlib

from adidbg.elf.sections import Sections
from adidbg.lean import Iterator, Sequence

SYSTEM_DEBUG_DIR = "/usr/lib/debug"


def find_debug_file(path: str, debug_dirs: Sequence[str] = ()) -> str | None:
    """The separate debug file of this very build of `path`, if one is on this machine."""
    found = _separate(Sections(path), debug_dirs)
    return found.path if found else None


def debug_sections(module: Sections, debug_dirs: Sequence[str] = ()) -> Sections:
    """The file that holds the module's DWARF, or the module itself if none does."""
    return module if ".debug_info" in module else _separate(module, debug_dirs) or module


def supplement_id(debug: Sections) -> bytes:
    return debug[".gnu_debugaltlink"].partition(b"\0")[2]


def find_supplement(debug: Sections, debug_dirs: Sequence[str]) -> Sections | None:
    """The file into which dwz moved what several debug files have in common."""
    name, build_id = debug[".gnu_debugaltlink"].partition(b"\0")[0], supplement_id(debug)
    if not name:
        name = debug[".debug_sup"][3:].partition(b"\0")[0]  # after a version and a flag
    if not name:
        return None
    named = os.path.join(_directory(debug), os.fsdecode(name))
    moved = [directory + named.removeprefix(SYSTEM_DEBUG_DIR) for directory in debug_dirs]
    for path in (named, *moved, *_by_build_id(build_id, debug_dirs)):
        found = Sections(path)
        if ".debug_str" in found and (not build_id or found.build_id == build_id):
            return found
    return None


def split_unit_paths(debug: Sections, recorded: str, debug_dirs: Sequence[str]) -> list[str]:
    """Where a -gsplit-dwarf unit may be: where it was compiled, or moved along with the module."""
    name = os.path.basename(recorded)
    return [
        recorded,
        *(os.path.join(directory, name) for directory in (_directory(debug), *debug_dirs)),
    ]


def find_packages(module: Sections, debug: Sections, debug_dirs: Sequence[str]) -> list[Sections]:
    """The `.dwp` files that are named after the module. Their units' ids tell builds apart."""
    program, separate = (os.path.realpath(each.path) for each in (module, debug))
    stems = [program, separate, separate.removesuffix(".debug")]
    for directory in (*debug_dirs, SYSTEM_DEBUG_DIR):
        stems += (directory + program, os.path.join(directory, os.path.basename(program)))
    found = (Sections(f"{stem}.dwp") for stem in dict.fromkeys(stems))
    return [package for package in found if ".debug_cu_index" in package]


def _directory(file: Sections) -> str:
    # Resolving also turns /proc/PID/fd/N into the file's own name.
    return os.path.dirname(os.path.realpath(file.path))


def _separate(module: Sections, debug_dirs: Sequence[str]) -> Sections | None:
    link = module[".gnu_debuglink"]
    name, crc = os.fsdecode(link.partition(b"\0")[0]), int.from_bytes(link[-4:], "little")
    paths = list(_by_build_id(module.build_id, debug_dirs))
    if name:
        paths += _by_link(_directory(module), name, debug_dirs)
    for path in paths:
        found = Sections(path)
        if ".debug_info" not in found and ".symtab" not in found:
            continue
        if os.path.realpath(path) == os.path.realpath(module.path):
            continue
        if module.build_id and found.build_id:
            if module.build_id == found.build_id:
                return found
        elif name and _crc(path) == crc:
            return found
    return None


def _by_build_id(build_id: bytes | None, debug_dirs: Sequence[str]) -> Iterator[str]:
    if not build_id:
        return
    digits = build_id.hex()
    for directory in (*debug_dirs, SYSTEM_DEBUG_DIR):
        yield os.path.join(directory, ".build-id", digits[:2], f"{digits[2:]}.debug")
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for cache in (
        os.environ.get("DEBUGINFOD_CACHE_PATH"),
        os.path.join(user_cache, "debuginfod_client"),
        os.path.expanduser("~/.debuginfod_client_cache"),
    ):
        if cache:
            yield os.path.join(cache, digits, "debuginfo")


def _by_link(origin: str, name: str, debug_dirs: Sequence[str]) -> Iterator[str]:
    yield os.path.join(origin, name)
    yield os.path.join(origin, ".debug", name)
    for directory in (*debug_dirs, SYSTEM_DEBUG_DIR):
        yield os.path.join(directory + origin, name)
        yield os.path.join(directory, name)


def _crc(path: str) -> int | None:
    crc = 0
    try:
        with open(path, "rb") as file:
            while chunk := file.read(1 << 20):
                crc = zlib.crc32(chunk, crc)
    except OSError:
        return None
    return crc
