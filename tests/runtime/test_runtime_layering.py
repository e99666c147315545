"""The runtime's includes and calls go down its layers, and only arch knows the processor."""

import platform
import re
import runpy
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest
from support.paths import ROOT

RUNTIME = ROOT / "runtime"
LAYERS = (
    "attach", "loader", "syscalls", "intercept", "uninit", "edits", "report", "remap", "threads",
    "check", "marks", "annotations", "pools", "heap", "unwind", "modules", "journal", "base",
    "arch",
)  # fmt: skip
SOURCES = {
    path.relative_to(RUNTIME): path.read_text()
    for path in sorted(RUNTIME.rglob("*.[chS]"))
    if path.parent.name != "include"
}
INTEGER_TYPES = Path("base/base.h")  # which arch needs too
COMPILERS = {"x86_64": "x86_64-linux-gnu-gcc", "aarch64": "aarch64-linux-gnu-gcc"}
PROCESSOR_SPECIFIC = re.compile(
    r"\b(asm|__asm__|REG_[A-Z0-9]+|uc_mcontext|__builtin_ia32_\w+|\w*X86_64|SYS_arch_prctl)\b"
    r"|\b(?i:[re]([a-d]x|[sd]i|[sbi]p)|r[89]|r1[0-5])\b"
    r"|[=!]= 0x[0-9a-f]{2}\b"  # a test of an opcode
)


class Symbols(NamedTuple):
    defined: dict[str, Path]
    used: list[tuple[Path, str]]
    assembly_calls: str


def goes_up(user: Path, used: Path) -> bool:
    return LAYERS.index(used.parts[0]) < LAYERS.index(user.parts[0])


def is_of_processor(path: Path) -> bool:
    return path.parts[0] == "arch" or path.parent.name in COMPILERS


def header_of(path: Path) -> Path:
    """A file that each architecture has its own form of shares one."""
    return Path(path.parts[0], path.stem + ".h")


def outside_arch() -> dict[Path, str]:
    return {path: text for path, text in SOURCES.items() if not is_of_processor(path)}


@pytest.fixture(scope="module", params=COMPILERS)
def symbols(request, tmp_path_factory) -> Symbols:
    """From objects that are not optimised, so that no call is missing."""
    if platform.machine() == "aarch64" and request.param == "x86_64":
        pytest.skip("an Arm machine has no compiler for x86-64")
    recipe = runpy.run_path(str(RUNTIME / "build.py"))
    directory = tmp_path_factory.mktemp("objects")
    (directory / "abi.h").write_text(recipe["abi_header"](request.param))
    sources = recipe["sources"](request.param)
    units = {f"{path.stem}.o": path.relative_to(RUNTIME) for path in sources}
    assert len(units) == len(sources), "two files have one name"
    flags = [*recipe["COMPILE"], "-O0", "-w", "-I.", f"-I{RUNTIME}"]
    subprocess.run([COMPILERS[request.param], *flags, "-c", *sources], cwd=directory, check=True)
    listing = subprocess.check_output(["nm", "-gAP", *units], cwd=directory, text=True)
    found = Symbols({}, [], SOURCES[Path("arch", request.param, "entry.h")])
    for unit, name, kind in re.findall(r"^(\S+): (\S+) (\w)", listing, re.MULTILINE):
        if kind == "U":
            found.used.append((units[unit], name))
        else:
            found.defined[name] = units[unit]
    return found


def test_every_directory_has_a_layer():
    assert {path.parts[0] for path in SOURCES} == set(LAYERS)


def test_includes_go_down():
    upward = [
        f"{path} includes {name}"
        for path, text in SOURCES.items()
        for name in re.findall(r'#include "(.*/.*)"', text)
        if goes_up(path, Path(name)) and Path(name) != INTEGER_TYPES
    ]
    assert upward == []


def test_calls_go_down_except_from_the_assembly_to_its_handlers(symbols):
    upward = [
        f"{user} uses {name} of {symbols.defined[name]}"
        for user, name in symbols.used
        if name in symbols.defined
        and goes_up(user, symbols.defined[name])
        and not (user.suffix == ".S" and f"{name}(" in symbols.assembly_calls)
    ]
    assert upward == []


def test_a_file_declares_what_others_use_in_its_own_header(symbols):
    undeclared = {
        f"{name} of {owner}"
        for user, name in symbols.used
        if (owner := symbols.defined.get(name))
        and owner.parts[0] != "arch"
        and user.suffix == ".c"
        and name not in ("memcpy", "memset")  # which the compiler calls
        and not re.search(rf"\b{name}\b", SOURCES.get(header_of(owner), ""))
    }
    assert undeclared == set()


def test_only_arch_knows_the_processor():
    strays = [
        f"{path}: {match[0]}"
        for path, text in outside_arch().items()
        for match in PROCESSOR_SPECIFIC.finditer(text)
    ]
    assert strays == []
    assert [path for path in outside_arch() if path.suffix == ".S"] == []


def test_only_the_tag_header_takes_a_pointer_apart():
    users = {str(path) for path, text in SOURCES.items() if re.search(r"\bVERSION_SHIFT\b", text)}
    assert users == {"base/tag.h", "base/state.c"}  # which tells checks and readers the layout
