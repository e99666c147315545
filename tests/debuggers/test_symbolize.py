"""Source frames and line rows, against llvm-symbolizer, readelf and a real gdb."""

import json
import os
import random
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from support.debuggers import source_of
from support.programs import run

from adidbg.elf.debugfile import find_debug_file
from adidbg.elf.demangle import demangle
from adidbg.elf.lines import row_addresses
from adidbg.elf.symbolize import SourceFrame, Symbolizer

C = source_of("inlined.c")
CXX = source_of("inlined.cpp")
INLINED = [("inner", 5, True), ("middle", 8, True), ("outer", 13, False)]
UNKNOWN = [SourceFrame(None, None, None, False)]
LIBC = "/lib/x86_64-linux-gnu/libc.so.6"
BUILDS = [
    *(f"gcc -O2 -gdwarf-{version}" for version in (2, 3, 4, 5)),
    *(f"clang -O2 -gdwarf-{version}" for version in (2, 4, 5)),
    "gcc -O0",
    "clang -O0",
    "gcc -O3 -flto",
    "gcc -O2 -no-pie -gdwarf64",
    "gcc -O2 -gz",
    "gcc -O2 -gz=zlib-gnu",
    "gcc -O2 -Wl,--compress-debug-sections=zstd",
    "gcc -O2 -ffunction-sections -Wl,--gc-sections",
    "clang -O2 -ffunction-sections -Wl,--gc-sections",
    *(f"{cc} -O2 -gsplit-dwarf -gdwarf-{version}" for cc in ("gcc", "clang") for version in (4, 5)),
]


def tool(*argv, **options):
    if not shutil.which(argv[0]):
        pytest.skip(f"{argv[0]} is not installed")
    return run(argv, check=True, **options).stdout


def address_of(name, path, *options):
    return int(
        re.search(rf"^(\w+) . {name}(@.*)?$", tool("nm", *options, path), re.MULTILINE)[1], 16
    )


def outline(path, address, debug_dirs=()):
    frames = Symbolizer(debug_dirs).frames(str(path), address)
    return [(frame.function, frame.line, frame.inlined) for frame in frames]


def build_id(path):
    return re.search(r"Build ID: (\w+)", tool("readelf", "-n", path))[1]


def assert_agrees_with_llvm(path, count=400):
    rows = sorted(row_addresses(str(path)))
    addresses = random.Random(1).sample(rows, min(count, len(rows)))
    answers = tool("llvm-symbolizer", "--output-style=JSON", "-e", path, *map(hex, addresses))
    symbolizer = Symbolizer()
    for address, answer in zip(addresses, json.loads(answers), strict=True):
        frames = symbolizer.frames(str(path), address)
        ours = [(Path(frame.file or "").name, frame.line or 0) for frame in frames]
        theirs = [(Path(frame["FileName"]).name, frame["Line"]) for frame in answer["Symbol"]]
        assert ours == theirs, hex(address)


@pytest.fixture
def split(build):
    """Builds C, and returns the stripped program, its debug file and the marker's address."""

    def split(*flags, source=C):
        program = build(source, "-O2", *flags)
        debug, marker = program.with_suffix(".debug"), address_of("marker", program)
        tool("objcopy", "--only-keep-debug", program, debug)
        tool("objcopy", "--strip-all", f"--add-gnu-debuglink={debug}", program)
        return program, debug, marker

    return split


@pytest.mark.parametrize("command", BUILDS)
def test_inlined_frames(command, build):
    compiler, *flags = command.split()
    tool(compiler, "--version")
    program = build(C, *flags, compiler=compiler)
    marker = address_of("marker", program)
    assert outline(program, marker) == INLINED
    files = {frame.file for frame in Symbolizer().frames(str(program), marker)}
    assert files == {f"{program}.c"}
    assert address_of("outer", program) in row_addresses(str(program))
    assert outline(program, 1) == [(None, None, False)]


@pytest.mark.parametrize("command", ["g++ -O0", "g++ -O2", "g++ -O2 -flto", "clang++ -O2"])
def test_cxx(command, build):
    compiler, *flags = command.split()
    tool(compiler, "--version")
    program = build(CXX, *flags, suffix=".cpp", compiler=compiler)
    inner, outer = Symbolizer().frames(str(program), address_of("marker", program))
    assert inner.function.removesuffix("(int)") == "shop::(anonymous namespace)::Till::ring"
    assert outer.function == "shop::Cart<long>::total(long)"
    assert (inner.line, outer.line) == (8, 14)
    assert_agrees_with_llvm(program)


def test_cold_part_has_its_function_s_name(build):
    for flags, line in (((), 15), (("-g0",), None)):
        program = build(C, "-O2", *flags)
        assert outline(program, address_of("outer.cold", program) + 3) == [("outer", line, False)]


def test_relative_source_is_found_beside_the_program(tmp_path):
    (tmp_path / "a.c").write_text(C)
    tool("gcc", "-g", f"-fdebug-prefix-map={tmp_path}=.", "a.c", cwd=tmp_path)
    program = tmp_path / "a.out"
    frames = Symbolizer().frames(str(program), address_of("marker", program))
    assert frames[0].file == str(tmp_path / "a.c")


def test_lines_survive_the_loss_of_a_dwo_file(build):
    program = build(C, "-O2", "-gsplit-dwarf")
    for dwo in program.parent.glob("*.dwo"):
        dwo.unlink()
    assert outline(program, address_of("marker", program)) == [("outer", 5, False)]


@pytest.mark.parametrize("flags", [(), ("-Wl,--build-id=none",)])
def test_debug_link_is_followed_only_to_the_same_build(flags, split):
    program, debug, marker = split(*flags)
    assert find_debug_file(str(program)) == str(debug)
    assert outline(program, marker) == INLINED
    with program.open("rb") as file:
        assert marker in row_addresses(f"/proc/{os.getpid()}/fd/{file.fileno()}")

    _, other, _ = split(*flags, source=C + "int more;")
    other.replace(debug)
    assert find_debug_file(str(program)) is None
    assert not row_addresses(str(program))


def test_debug_file_by_build_id(split, tmp_path, monkeypatch):
    program, debug, marker = split()
    digits = build_id(program)
    in_folder = tmp_path / ".build-id" / digits[:2] / f"{digits[2:]}.debug"
    os.renames(debug, in_folder)
    assert outline(program, marker, [str(tmp_path)]) == INLINED

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    os.renames(in_folder, tmp_path / "debuginfod_client" / digits / "debuginfo")
    assert outline(program, marker) == INLINED


@pytest.mark.parametrize("flags", [(), ("--dwarf-5",)])
def test_dwz_supplement(flags, build):
    first, second = (build(CXX + extra, "-O2", suffix=".cpp") for extra in ("", "int more;"))
    rows = sorted(row_addresses(str(first)))

    def all_frames():
        symbolizer = Symbolizer()
        return [symbolizer.frames(str(first), address) for address in rows]

    before = all_frames()
    tool("dwz", *flags, "-m", first.parent / "common.debug", first, second)
    assert all_frames() == before


def test_symbols_only(build):
    library = build(C, "-g0", "-shared", "-fPIC")
    outer, hidden = address_of("outer", library), address_of("frame_dummy", library)
    tool("strip", library)
    assert outline(library, outer + 1) == [("outer", None, False)]
    assert Symbolizer().frames(str(library), hidden) == UNKNOWN


def test_mini_debug_info(split):
    program, debug, marker = split()
    tool("objcopy", "--strip-debug", debug)
    tool("xz", debug)
    tool("objcopy", f"--add-section=.gnu_debugdata={debug}.xz", program)
    assert outline(program, marker) == [("outer", None, False)]


def test_libc_is_quick_and_goes_by_its_public_names():
    names = ["free", "malloc", "puts", "strdup", "fclose", "getenv"]
    addresses = [address_of(name, LIBC, "-D") for name in names]
    start = time.process_time()
    symbolizer = Symbolizer()
    frames = [symbolizer.frames(LIBC, address)[-1] for address in addresses]
    assert time.process_time() - start < 1
    assert [frame.function for frame in frames] == names
    if not find_debug_file(LIBC):
        pytest.skip("libc6-dbg is not installed")
    assert frames[0].file == "malloc/malloc.c"
    assert_agrees_with_llvm(LIBC, count=100)


@pytest.mark.parametrize(
    ("mangled", "plain"),
    [
        ("_ZN4shop4CartIlE5totalEl", "shop::Cart<long>::total(long)"),
        (
            "_ZN4core3ptr23drop_in_place$LT$u8$GT$17h0123456789abcdefE",
            "core::ptr::drop_in_place<u8>",
        ),
        ("_ZN29_$LT$a..B$u20$as$u20$c..D$GT$3fmt17h0123456789abcdefE", "<a::B as c::D>::fmt"),
        ("_RNvCs15kBYyAo9fc_7mycrate7example", "mycrate::example"),
        ("main", None),
        ("_Zebra", None),
    ],
)
def test_demangle(mangled, plain):
    assert demangle(mangled) == plain


def test_files_that_are_not_modules(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "empty").touch()
    (tmp_path / "text").write_text("#!/bin/sh\n" * 20)
    for name in ("missing", "fifo", "empty", "text", "."):
        path = str(tmp_path / name)
        assert Symbolizer().frames(path, 0x1000) == UNKNOWN
        assert not row_addresses(path)
        assert find_debug_file(path) is None


@pytest.mark.parametrize("flags", [(), ("-gdwarf-4",), ("-gz",)])
def test_damage_never_raises(flags, build, tmp_path):
    program = build(C, "-O2", *flags)
    sound, marker = program.read_bytes(), address_of("marker", program)
    debug_info_onwards = range(sound.index(b"GCC: "), len(sound))
    damaged = tmp_path / "damaged"
    for seed in range(400):
        rng = random.Random(seed)
        data = bytearray(sound)
        for _ in range(rng.choice([1, 10, 100])):
            data[rng.choice(debug_info_onwards)] = rng.choice([0, 0xFF, rng.randrange(256)])
        damaged.write_bytes(data[: rng.randrange(len(data))] if seed % 20 == 0 else data)
        assert Symbolizer().frames(str(damaged), marker), seed
        row_addresses(str(damaged))


@pytest.mark.parametrize("command", ["gcc -O0", "gcc -O2", "clang -O0", "clang -O2"])
def test_rows_include_every_breakpoint_of_gdb(command, build):
    compiler, *flags = command.split()
    tool(compiler, "--version")
    program = build(C, *flags, compiler=compiler)
    places = ["main", "outer", "complain", "unused", "middle", "inner", *range(4, 23)]
    breaks = [word for place in places for word in ("-ex", f"break {place}")]
    listing = tool("gdb", "-nx", "-batch", *breaks, "-ex", "info breakpoints", program)
    addresses = {int(text, 16) for text in re.findall(r"0x[0-9a-f]{16}", listing)}
    assert len(addresses) > 8
    assert addresses <= set(row_addresses(str(program)))


def test_rows_leave_out_changes_of_column(build):
    program = build("int main(int n) {\n n = n * n + n / 3 + n % 5;\n return n;\n}\n", "-w")
    table = tool("readelf", "--debug-dump=decodedline", program, stderr=subprocess.DEVNULL)
    on_line_2 = [
        int(text, 16) for text in re.findall(r"^program\.c +2 +(0x\w+)", table, re.MULTILINE)
    ]
    assert len(on_line_2) > 2
    assert set(on_line_2) & set(row_addresses(str(program))) == {on_line_2[0]}
